import shutil
import subprocess
from pathlib import Path

import pytest

from kit.brokers import need
from scripnet.lab.containers.engine import docker
from scripnet.lab.containers.image import base_image, build_image
from scripnet.protocol.errors import ScripnetError

FETCHED = Path(__file__).parents[2] / "build/docker"  # by .ci/fetch-compose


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


@pytest.fixture(params=["compose-v1", "compose-v2"])
def program(request, monkeypatch):
    if request.param == "compose-v1":
        return [need(shutil.which("docker-compose"), request.param)]
    if (FETCHED / "cli-plugins/docker-compose").exists():
        monkeypatch.setenv("DOCKER_CONFIG", str(FETCHED))
    found = subprocess.run(["docker", "compose", "version"], capture_output=True)
    need(found.returncode == 0, request.param)
    return ["docker", "compose"]


@pytest.fixture
def leftovers():
    """Lists the containers, volumes and networks that carry a label."""

    def find(label):
        kinds = (["ps", "-a"], ["volume", "ls"], ["network", "ls"])
        return [x for kind in kinds for x in docker(*kind, "-q", f"--filter=label={label}").split()]

    return find
