"""Gathers wheels for an image's Python, with the pip that knows the user's index and proxy."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from importlib import util
from pathlib import Path
from typing import NamedTuple

from scripnet.lab.containers.docker_command import docker, output_tail
from scripnet.protocol.errors import ScripnetError

# Prints the C library, and the values that a requirement's marker can ask about.
_PROBE = """
import json, os, platform, sys
print(json.dumps([platform.libc_ver(), {
    "implementation_name": sys.implementation.name,
    "implementation_version": "%d.%d.%d" % sys.implementation.version[:3],
    "os_name": os.name,
    "platform_machine": platform.machine(),
    "platform_python_implementation": platform.python_implementation(),
    "platform_release": platform.release(),
    "platform_system": platform.system(),
    "platform_version": platform.version(),
    "python_full_version": platform.python_version(),
    "python_version": "%d.%d" % sys.version_info[:2],
    "sys_platform": sys.platform,
}]))
"""
# pip's --platform and --python-version choose among a package's wheels. But pip still evaluates a
# requirement's markers, such as `sys_platform == "linux"`, for the Python that it runs on, and has
# no option to change that. This script runs pip with the markers' values for the image's Python,
# which it takes as JSON in its first argument.
_PIP = """
import json, runpy, sys
from pip._vendor.packaging.markers import Marker
answers, evaluate = json.loads(sys.argv.pop(1)), Marker.evaluate
def evaluate_there(marker, environment=None, *more, **named):
    return evaluate(marker, {**(environment or {}), **answers}, *more, **named)
Marker.evaluate = evaluate_there
runpy.run_module("pip", run_name="__main__", alter_sys=True)
"""
_SUFFIX = re.compile(r"[^\d.]")  # pip takes 3.14.0, and not 3.14.0rc1


class Target(NamedTuple):
    """The Python that is to install the wheels."""

    name: str
    glibc: int  # the 36 of 2.36
    markers: dict[str, str]


def target_of(base: str) -> Target:
    try:
        found = docker("run", "--rm", "--network=none", "--entrypoint=python3", base, "-c", _PROBE)
        (library, version), markers = json.loads(found)
        if tuple(map(int, markers["python_version"].split("."))) < (3, 11):
            raise ScripnetError(f"it has Python {markers['python_version']}")
        if library != "glibc":
            raise ScripnetError("it has no glibc")
        return Target(base, int(version.split(".")[1]), markers)
    except (ScripnetError, ValueError) as error:
        raise ScripnetError(
            f"{base} cannot be the base ({error}). "
            "Set SCRIPNET_BASE_IMAGE to a Debian image with Python 3.11 or later."
        ) from None


def gather(target: Target, needs: list[str]) -> list[Path]:
    """Download the wheels, or find them in the cache.

    Without pip this returns none, and the image's build downloads them itself.
    """
    if not util.find_spec("pip"):
        return []
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scripnet", "wheels")
    folder = cache / digest(target.glibc, target.markers, needs)
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            _download(target, needs, draft := Path(scratch, "wheels"))
            if not folder.is_dir():  # another lab may have been quicker
                draft.rename(folder)
    return sorted(folder.glob("*.whl"))


def _download(target: Target, needs: list[str], folder: Path) -> None:
    tags = [*(f"manylinux_2_{n}" for n in range(target.glibc, 16, -1)), "manylinux2014"]
    options = [f"--platform={tag}_{target.markers['platform_machine']}" for tag in tags]
    options += [f"--python-version={_SUFFIX.split(target.markers['python_full_version'])[0]}"]
    pip = [sys.executable, "-P", "-c", _PIP, json.dumps(target.markers)]
    command = [*pip, "download", "-q", "--only-binary=:all:", f"--dest={folder}", *options, *needs]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        raise ScripnetError(f"pip cannot gather wheels for {target.name}: {output_tail(done)}")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
