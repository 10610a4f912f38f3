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

from scripnet.lab.containers.bundle import FOLDER, Bundle
from scripnet.lab.containers.engine import docker, last_words, require_engine
from scripnet.lab.live.broker import WHEEL
from scripnet.protocol.errors import ScripnetError

USER = 10001  # as in the Dockerfile
ROOT = Path(__file__).parents[2]  # the same folders lie here in a checkout and once installed
_PACKAGES = ("protocol", "designer", "node", "lab", "cli")
_LAST_STAGE = "\nFROM runtime\n"
_PROBE = (
    "import platform as p; print(*p.python_version_tuple()[:2], p.machine(), *p.libc_ver()[1:])"
)


def base_image() -> str:
    # This Python's version, since pip picks conditional dependencies for the Python it runs on.
    return os.environ.get("SCRIPNET_BASE_IMAGE") or f"python:3.{sys.version_info.minor}-slim"


def build_image(tell: Callable[[str], None] = lambda news: None, app: Bundle | None = None) -> str:
    """The tag of an image of this very source, and of the app, built unless the engine has it."""
    require_engine()
    files = _sources(app)
    files["Dockerfile"] = f"FROM {_runtime(_needs(app), tell)}\n{_recipe()[1]}".encode()
    tag = f"scripnet:lab-{digest(sorted(files.items()))}"
    if not docker("images", "-q", tag):
        _build(files, f"--tag={tag}")
    return tag


def whole_context(peers: int, app: Bundle | None, tell: Callable[[str], None]) -> dict[str, bytes]:
    """The files from which any engine builds the image, with a folder for each peer's volume."""
    base, needs, (head, tail) = base_image(), _needs(app), _recipe()
    tail = tail.replace(" /work ", f" /work $(seq -f /peers/%g {peers}) ")
    files = _runtime_files(needs) | _sources(app)
    files["Dockerfile"] = f"{head}{_LAST_STAGE}{tail}".encode()
    try:
        require_engine()
        _fetch(base, tell)
    except ScripnetError:
        tell(f"Docker or {base} is not at hand, so the build will fetch the libraries itself.")
        return files
    return files | _wheel_files(base, needs)


def _recipe() -> tuple[str, str]:
    """The Dockerfile up to its last stage, and that stage for a context with the code in src/."""
    head, _, tail = (ROOT / "docker" / "Dockerfile").read_text().partition(_LAST_STAGE)
    return head, tail.replace("COPY . /opt/src/scripnet", "COPY src /opt/src")


def _needs(app: Bundle | None) -> list[str]:
    ours = (
        need
        for need in metadata.requires("scripnet") or ()
        if "extra ==" not in need and not need.startswith(WHEEL)  # the image has Mosquitto
    )
    return sorted({*ours, *(app.requirements if app else ())})


def _runtime(needs: list[str], tell: Callable[[str], None]) -> str:
    """The tag of an image with everything but the source."""
    base, files = base_image(), _runtime_files(needs)
    tag = f"scripnet:runtime-{digest(_fetch(base, tell), files)}"
    if not docker("images", "-q", tag):
        tell(f"Installing the libraries on {base}. This is done once.")
        _build(files | _wheel_files(base, needs), f"--tag={tag}", f"--build-arg=BASE_IMAGE={base}")
    return tag


def _runtime_files(needs: list[str]) -> dict[str, bytes]:
    return {
        "Dockerfile": _recipe()[0].encode(),
        "pyproject.toml": f"[project]\ndependencies = {json.dumps(needs)}\n".encode(),
        "docker/mosquitto.conf": (ROOT / "docker" / "mosquitto.conf").read_bytes(),
    }


def _wheel_files(base: str, needs: list[str]) -> dict[str, bytes]:
    return {f"docker/wheels/{wheel.name}": wheel.read_bytes() for wheel in _wheels(base, needs)}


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
            f"With no registry in reach, `sudo sh {ROOT / 'docker' / 'make-base.sh'}` makes one."
        ) from None
    return docker("image", "inspect", "--format={{.Id}}", "--", base)


def _sources(app: Bundle | None) -> dict[str, bytes]:
    paths: list[Path] = []
    for package in _PACKAGES:
        paths += (p for p in (ROOT / package).rglob("*") if "__pycache__" not in p.parts)
    named = {path.relative_to(ROOT).as_posix(): path for path in paths if path.is_file()}
    files = {f"src/scripnet/{name}": path.read_bytes() for name, path in named.items()}
    return files | {f"src/{FOLDER}/{n}": data for n, data in (app.files if app else {}).items()}


def _wheels(base: str, needs: list[str]) -> list[Path]:
    """Gathered here, where pip knows the user's index, proxy and certificates.

    With no pip here there are none, and the build asks the index itself.
    """
    if not util.find_spec("pip"):
        return []
    target = _target(base)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scripnet", "wheels")
    folder = cache / digest(target, needs)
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


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
