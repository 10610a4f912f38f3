"""Only an entry point: Compose files run `python -m scripnet.lab.docker_designer`.

The code that issues the network and hands out its homes is in `lab/containers/designer.py`.
"""

from scripnet.lab.containers.designer import main

if __name__ == "__main__":
    main()
