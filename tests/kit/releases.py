"""The code of an earlier release, taken from this checkout's history."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

from kit.brokers import need

COMMITS = {1: "b6c952e"}
FOLDERS = ["protocol", "designer", "node", "lab", "cli"]


def environment_of(release, folder):
    """Unpack a release. In the environment that this gives, `import scripnet` finds that code."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", COMMITS[release], *FOLDERS]
    try:
        archive = subprocess.run(command, capture_output=True).stdout
    except FileNotFoundError:
        archive = b""
    with tarfile.open(fileobj=io.BytesIO(need(archive, "history"))) as files:
        files.extractall(Path(folder, "scripnet"), filter="data")
    Path(folder, "scripnet/__init__.py").touch()
    return {**os.environ, "PYTHONPATH": str(folder)}
