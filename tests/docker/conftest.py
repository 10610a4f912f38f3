import shutil
import subprocess
from pathlib import Path

import pytest

from kit.brokers import need

FETCHED = Path(__file__).parents[2] / "build/docker"  # by .ci/fetch-compose


@pytest.fixture(params=["compose-v1", "compose-v2"])
def program(request, monkeypatch):
    if request.param == "compose-v1":
        return [need(shutil.which("docker-compose"), request.param)]
    if (FETCHED / "cli-plugins/docker-compose").exists():
        monkeypatch.setenv("DOCKER_CONFIG", str(FETCHED))
    found = subprocess.run(["docker", "compose", "version"], capture_output=True)
    need(found.returncode == 0, request.param)
    return ["docker", "compose"]
