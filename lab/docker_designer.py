"""`python -m scripnet.lab.docker_designer` is the designer of a Compose network."""

from scripnet.lab.containers.compose_designer import main

if __name__ == "__main__":
    main()
