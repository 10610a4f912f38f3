"""Builds the peers' Docker image from the installed package and an app's files."""

import io
import json
import os
import re
import sys
import tarfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from scripnet.lab.containers import wheels
from scripnet.lab.containers.engine import docker, require_engine
from scripnet.lab.containers.wheels import digest
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput, ScripnetError

# In the image, the app's files lie in this folder beside the scripnet package. The hyphen keeps the
# folder from being imported as a package.
FOLDER = "the-app"
MOST = 100 << 20  # bytes

_IMAGE = "the image"
_TOOLS = ("__pycache__", "node_modules")
# A folder that holds one of these is a venv, a Conda environment, a network's folder, a home, a
# Compose project that we wrote or a sweep's results. It is left out of the image.
_MARKS = {"pyvenv.cfg", "conda-meta", documents.DESIGNER_FILE, "wallet.db", "key", ".scripnet"}
_MARKS.add("runs/written.json")
_SECRET = re.compile(
    r"key|wallet\.db.*|id_(rsa|dsa|ecdsa|ed25519).*|.*\.(key|pem|p12|pfx|env)"
    r"|(secrets?|credentials?|passwords?)(\.(?!py$).*)?",
    re.IGNORECASE,
)
# A folder with all of the first names holds a report. Its files change at every run, and would
# make the same app a new image each time.
_REPORT = {"result.json", "report.html", "rounds.csv"}
_OF_REPORT = re.compile(
    r"result\.json|report\.html|logs"
    r"|(scripnet_)?(baseline_)?(rounds|peers|requests|measures|holdings)\.csv"
)
_PRIVATE_KEY = re.compile(rb"^-----BEGIN [A-Z ]*PRIVATE KEY", re.MULTILINE)

USER = 10001  # as in the Dockerfile
# The scripnet package's folder, which has the same subfolders in a checkout and once installed.
ROOT = Path(__file__).parents[2]
_PACKAGES = ("protocol", "designer", "node", "lab", "cli")
_LAST_STAGE = "\nFROM runtime\n"


class Bundle(NamedTuple):
    name: str
    files: dict[str, bytes]
    requirements: list[str]

    @property
    def path(self) -> str:
        """The path of the app's file inside the image."""
        return f"/opt/src/{FOLDER}/{self.name}"


def pack(app: Path, tell: Callable[[str], None] = lambda news: None, into: str = _IMAGE) -> Bundle:
    """The app's folder without its secrets. Only an image installs what it requires."""
    root, room = app.parent, MOST
    files, withheld = {app.name: app.read_bytes()}, []
    for folder, folders, names in os.walk(root):
        inside = [Path(folder, name) for name in sorted(folders + names)]
        if _REPORT.issubset(names):
            inside = [path for path in inside if not _OF_REPORT.fullmatch(path.name)]
            withheld.append(f"the report in {os.path.relpath(folder, root)}")
        folders.clear()
        for path in inside:
            name = path.relative_to(root).as_posix()
            if path == app or path.name.startswith(".") or path.name in _TOOLS:
                continue
            if path.is_symlink() or _SECRET.fullmatch(path.name) or _is_marked(path):
                withheld.append(name)
            elif path.is_dir():
                folders.append(path.name)
            elif path.is_file():
                if (room := room - path.stat().st_size) < 0:
                    raise BadInput(
                        f"{root} holds over {MOST >> 20} MB, all of which would go into {into}. "
                        "Give the app a folder of its own"
                    )
                if _PRIVATE_KEY.search(content := path.read_bytes()):
                    withheld.append(name)
                else:
                    files[name] = content
    if withheld:
        more = ", ..." if len(withheld) > 10 else ""
        tell(f"Left out of {into}: {', '.join(withheld[:10])}{more}")
    listed = root / "requirements.txt"
    needs = wheels.read(listed) if into == _IMAGE and listed.is_file() else []
    return Bundle(app.name, files, needs)


def _is_marked(path: Path) -> bool:
    return path.is_dir() and any(os.path.lexists(path / mark) for mark in _MARKS)


def base_image() -> str:
    # This Python's version, since a function given as an app or a strategy travels as bytecode.
    return os.environ.get("SCRIPNET_BASE_IMAGE") or f"python:3.{sys.version_info.minor}-slim"


def build_image(tell: Callable[[str], None] = lambda news: None, app: Bundle | None = None) -> str:
    """Return the tag of an image that holds exactly this source code and the app.

    The image is built unless the Docker engine has it already.
    """
    require_engine()
    files = _sources(app)
    files["Dockerfile"] = f"FROM {_runtime(_needs(app, tell), tell)}\n{_recipe()[1]}".encode()
    tag = f"scripnet:lab-{digest(sorted(files.items()))}"
    if not docker("images", "-q", tag):
        _build(files, f"--tag={tag}")
    return tag


def whole_context(peers: int, app: Bundle | None, tell: Callable[[str], None]) -> dict[str, bytes]:
    """The files from which any engine builds the image, with a folder for each peer's volume."""
    base, needs, (head, tail) = base_image(), _needs(app, tell), _recipe()
    tail = tail.replace(" /work ", f" /work $(seq -f /peers/%g {peers}) ")
    files = _runtime_files(needs) | _sources(app)
    files["Dockerfile"] = f"{head}{_LAST_STAGE}{tail}".encode()
    try:
        require_engine()
        _fetch(base, tell)
    except ScripnetError:
        tell(f"Docker or {base} is not at hand, so the build will fetch the libraries itself.")
        return files
    return files | _wheel_files(base, needs, tell)


def _recipe() -> tuple[str, str]:
    """The Dockerfile up to its last stage, and that stage for a context with the code in src/."""
    head, _, tail = (ROOT / "docker" / "Dockerfile").read_text().partition(_LAST_STAGE)
    return head, tail.replace("COPY . /opt/src/scripnet", "COPY src /opt/src")


def _needs(app: Bundle | None, tell: Callable[[str], None]) -> list[str]:
    return wheels.for_image(app.requirements if app else (), tell)


def _runtime(needs: list[str], tell: Callable[[str], None]) -> str:
    """The tag of an image with everything but the source."""
    base, files = base_image(), _runtime_files(needs)
    tag = f"scripnet:runtime-{digest(_fetch(base, tell), files)}"
    if not docker("images", "-q", tag):
        tell(f"Installing the libraries on {base}. This is done once.")
        _build(
            files | _wheel_files(base, needs, tell),
            f"--tag={tag}",
            f"--build-arg=BASE_IMAGE={base}",
        )
    return tag


def _runtime_files(needs: list[str]) -> dict[str, bytes]:
    return {
        "Dockerfile": _recipe()[0].encode(),
        "pyproject.toml": f"[project]\ndependencies = {json.dumps(needs)}\n".encode(),
        "docker/mosquitto.conf": (ROOT / "docker" / "mosquitto.conf").read_bytes(),
    }


def _wheel_files(base: str, needs: list[str], tell: Callable[[str], None]) -> dict[str, bytes]:
    gathered = wheels.gather(wheels.target_of(base), needs, tell)
    return {f"docker/wheels/{wheel.name}": wheel.read_bytes() for wheel in gathered}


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
    version = metadata.version("scripnet")  # the record by which Python knows a package's version
    record = f"Metadata-Version: 2.1\nName: scripnet\nVersion: {version}\n"
    files[f"src/scripnet-{version}.dist-info/METADATA"] = record.encode()
    return files | {f"src/{FOLDER}/{n}": data for n, data in (app.files if app else {}).items()}
