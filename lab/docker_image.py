"""`python -m scripnet.lab.docker_image` builds the image and prints its tag."""

import sys

from scripnet.lab.containers.image import build_image
from scripnet.protocol.errors import ScripnetError

if __name__ == "__main__":
    try:
        print(build_image(lambda news: print(news, file=sys.stderr)))
    except ScripnetError as failure:
        sys.exit(str(failure))
