"""Collects an app's files and requirements for an image, leaving out secrets and tools."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scripnet.lab.containers import requirements
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput

# In the image, the app's files lie in this folder beside the scripnet package. The hyphen keeps the
# folder from being imported as a package.
FOLDER = "the-app"
MOST = 100 << 20  # bytes

_TOOLS = ("__pycache__", "node_modules")
# A folder that holds one of these is a venv, a Conda environment, a network's folder, a home or a
# Compose project that we wrote. It is left out of the image.
_MARKS = {"pyvenv.cfg", "conda-meta", documents.DESIGNER_FILE, "wallet.db", "key", ".scripnet"}
_SECRET = re.compile(
    r"key|wallet\.db.*|id_(rsa|dsa|ecdsa|ed25519).*|.*\.(key|pem|p12|pfx|env)"
    r"|(secrets?|credentials?|passwords?)(\.(?!py$).*)?",
    re.IGNORECASE,
)
_PRIVATE_KEY = re.compile(rb"^-----BEGIN [A-Z ]*PRIVATE KEY", re.MULTILINE)


class Bundle(NamedTuple):
    name: str
    files: dict[str, bytes]
    requirements: list[str]

    @property
    def path(self) -> str:
        """The path of the app's file inside the image."""
        return f"/opt/src/{FOLDER}/{self.name}"


def pack(app: Path, tell: Callable[[str], None] = lambda news: None) -> Bundle:
    root, room = app.parent, MOST
    files, withheld = {app.name: app.read_bytes()}, []
    for folder, folders, names in os.walk(root):
        inside = [Path(folder, name) for name in sorted(folders + names)]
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
                        f"{root} holds over {MOST >> 20} MB, all of which would go into the image. "
                        "Give the app a folder of its own"
                    )
                if _PRIVATE_KEY.search(content := path.read_bytes()):
                    withheld.append(name)
                else:
                    files[name] = content
    if withheld:
        tell(f"Left out of the image: {', '.join(withheld[:10])}{', ...' * (len(withheld) > 10)}")
    listed = root / "requirements.txt"
    return Bundle(app.name, files, requirements.read(listed) if listed.is_file() else [])


def _is_marked(path: Path) -> bool:
    return path.is_dir() and any(os.path.lexists(path / mark) for mark in _MARKS)
