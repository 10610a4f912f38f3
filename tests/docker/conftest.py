import pytest

from kit.brokers import need
from scripnet.lab.containers.engine import docker
from scripnet.lab.containers.image import base_image, build_image
from scripnet.protocol.errors import ScripnetError


@pytest.fixture(scope="session")
def image():
    try:
        base = docker("images", "-q", base_image())
    except (ScripnetError, OSError):
        base = None
    try:
        need(base, "Docker")
    except pytest.skip.Exception:
        pytest.skip(f"no Docker engine with the image {base_image()}: see docs/docker.md")
    return build_image()


@pytest.fixture
def leftovers():
    """Lists the containers, volumes and networks that carry a label."""

    def find(label):
        kinds = (["ps", "-a"], ["volume", "ls"], ["network", "ls"])
        return [x for kind in kinds for x in docker(*kind, "-q", f"--filter=label={label}").split()]

    return find
