"""Builds the image from the installed package."""

import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from importlib import metadata, util
from pathlib import Path

from scripnet.lab.containers.engine import docker, last_words, require_engine
from scripnet.lab.live.broker import WHEEL
from scripnet.protocol.errors import ScripnetError

USER = 10001  # as in the Dockerfile
_ROOT = Path(__file__).parents[2]  # the same folders lie here in a checkout and once installed
_PACKAGES = ("protocol", "designer", "node", "lab", "cli")
_PROBE = (
    "import platform as p; print(*p.python_version_tuple()[:2], p.machine(), *p.libc_ver()[1:])"
)


def base_image() -> str:
    # This Python's version, since pip picks conditional dependencies for the Python it runs on.
    return os.environ.get("SCRIPNET_BASE_IMAGE") or f"python:3.{sys.version_info.minor}-slim"


def build_image(tell: Callable[[str], None] = lambda news: None) -> str:
    """The tag of an image of this very source, built unless the engine has it."""
    require_engine()
    head, _, tail = (_ROOT / "docker" / "Dockerfile").read_text().partition("\nFROM runtime\n")
    files = {**_sources(), "Dockerfile": f"FROM {_runtime(head, tell)}\n{tail}".encode()}
    tag = f"scripnet:lab-{_digest(sorted(files.items()))}"
    if not docker("images", "-q", tag):
        _build(files, f"--tag={tag}")
    return tag


def _runtime(recipe: str, tell: Callable[[str], None]) -> str:
    """The tag of an image with everything but the source."""
    base = base_image()
    needs = sorted(
        need
        for need in metadata.requires("scripnet") or ()
        if "extra ==" not in need and not need.startswith(WHEEL)  # the image has Mosquitto
    )
    files = {
        "Dockerfile": recipe.encode(),
        "pyproject.toml": f"[project]\ndependencies = {json.dumps(needs)}\n".encode(),
        "docker/mosquitto.conf": (_ROOT / "docker" / "mosquitto.conf").read_bytes(),
    }
    tag = f"scripnet:runtime-{_digest(_fetch(base, tell), files)}"
    if not docker("images", "-q", tag):
        tell(f"Installing the libraries on {base}. This is done once.")
        files |= {f"docker/wheels/{w.name}": w.read_bytes() for w in _wheels(base, needs)}
        _build(files, f"--tag={tag}", f"--build-arg=BASE_IMAGE={base}")
    return tag


def _build(files: dict[str, bytes], *options: str) -> None:
    docker("build", "--force-rm", *options, "-", stdin=archive(files, 0o644, 0))


def archive(files: dict[str, bytes], mode: int, owner: int) -> bytes:
    """A tar without dates, so that the same files always meet the same cached layer."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for name, content in sorted(files.items()):
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode, entry.uid, entry.gid = len(content), mode, owner, owner
            tar.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def _fetch(base: str, tell: Callable[[str], None]) -> str:
    try:
        return docker("image", "inspect", "--format={{.Id}}", "--", base)
    except ScripnetError:
        tell(f"Pulling {base}.")
    try:
        docker("pull", "-q", "--", base)
    except ScripnetError as error:
        raise ScripnetError(
            f"cannot get the base image {base} ({error}). Name another in SCRIPNET_BASE_IMAGE. "
            f"With no registry in reach, `sudo sh {_ROOT / 'docker' / 'make-base.sh'}` makes one."
        ) from None
    return docker("image", "inspect", "--format={{.Id}}", "--", base)


def _sources() -> dict[str, bytes]:
    paths: list[Path] = []
    for package in _PACKAGES:
        paths += (p for p in (_ROOT / package).rglob("*") if "__pycache__" not in p.parts)
    return {p.relative_to(_ROOT).as_posix(): p.read_bytes() for p in paths if p.is_file()}


def _wheels(base: str, needs: list[str]) -> list[Path]:
    """Gathered here, where pip knows the user's index, proxy and certificates.

    With no pip here there are none, and the build asks the index itself.
    """
    if not util.find_spec("pip"):
        return []
    target = _target(base)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scripnet", "wheels")
    folder = cache / _digest(target, needs)
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            draft = Path(scratch, "wheels")
            pip = [sys.executable, "-P", "-m", "pip", "download", "-q", "--only-binary=:all:"]
            done = subprocess.run([*pip, *target, f"--dest={draft}", *needs], capture_output=True)
            if done.returncode:
                raise ScripnetError(f"pip cannot gather wheels for {base}: {last_words(done)}")
            if not folder.is_dir():  # another lab may have been quicker
                draft.rename(folder)
    return sorted(folder.glob("*.whl"))


def _target(base: str) -> list[str]:
    """The options that make pip choose wheels for the base's Python."""
    try:
        found = docker("run", "--rm", "--network=none", "--entrypoint=python3", base, "-c", _PROBE)
        major, minor, machine, glibc = found.split()
        newest = int(glibc.split(".")[1])
        if (int(major), int(minor)) < (3, 11):
            raise ScripnetError(f"it has Python {major}.{minor}")
    except (ScripnetError, ValueError, IndexError) as error:
        cause = error if isinstance(error, ScripnetError) else "it has no glibc"
        raise ScripnetError(
            f"{base} cannot be the base ({cause}). "
            "Set SCRIPNET_BASE_IMAGE to a Debian image with Python 3.11 or later."
        ) from None
    tags = [*(f"manylinux_2_{n}" for n in range(newest, 16, -1)), "manylinux2014"]
    return [f"--python-version={major}.{minor}", *(f"--platform={t}_{machine}" for t in tags)]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
