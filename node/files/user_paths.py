"""Paths as a shell user writes them."""

import os
from pathlib import Path


def expanded(given: str | os.PathLike[str]) -> Path:
    """A leading ~ is the user's folder, unless something here really has that name.

    A shell leaves it alone in quotes, and in `--into=~/Music`.
    """
    path = Path(given)
    if not os.fspath(given).startswith("~") or os.path.lexists(path.parts[0]):
        return path
    return Path(os.path.expanduser(path))  # noqa: PTH111 (a Path raises for an unknown user)
