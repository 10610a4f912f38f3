"""The files and folders that a command writes for its user: checked first, and drafted aside."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from scripnet.protocol.errors import BadInput


def output_path(option: str, given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise BadInput(f"--{option} names a place on disk, not {given!r:.40}")
    return Path(given)


def require_room(
    paths: Iterable[Path],
    force: bool,
    is_ours: Callable[[Path], bool] = lambda path: not path.is_dir(),
) -> list[Path]:
    """Check that the paths can be written, so that long work cannot end in a refusal.

    With `force`, what `is_ours` may be replaced, and those paths are returned. Nothing is changed.
    """
    paths = list(paths)
    taken = [path for path in paths if os.path.lexists(path)]
    if foreign := [path for path in taken if not is_ours(path)]:
        raise BadInput(f"{_holds(foreign)}, which even --force leaves alone. Name another place")
    if not force and (earlier := [path for path in taken if path.exists()]):
        raise BadInput(f"{_holds(earlier)}. Name another place, or give --force to replace that")
    for path in {path.parent for path in paths if path not in taken}:
        folder = next(above for above in (path, *path.parents) if os.path.lexists(above))
        if not folder.is_dir():
            raise BadInput(f"cannot write to {path}: that takes a folder, and {folder} is not one")
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise BadInput(f"cannot write to {path}: {error.strerror}") from None
    return taken


@contextmanager
def drafted(folder: Path, replacing: Collection[Path] = ()) -> Iterator[Path]:
    """Give a hidden folder to write in, whose entries move into `folder` once all are written.

    The paths in `replacing` go then, whether or not the draft has their like. Nothing else is
    overwritten but an empty folder. If the block fails, `folder` keeps what it had.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
        yield (draft := Path(name))
        moves = {folder / entry.name: entry for entry in sorted(draft.iterdir())}
        for place in moves.keys() - replacing:
            if os.path.lexists(place):
                place.rmdir()
        for place in replacing:
            if place.is_dir() and not place.is_symlink():
                shutil.rmtree(place)
            elif place not in moves or moves[place].is_dir():
                place.unlink()
        for place, entry in moves.items():
            entry.replace(place)


def _holds(paths: list[Path]) -> str:
    names = (path.name for path in paths if path.parent == paths[0].parent)
    return f"the folder {paths[0].parent} already holds {', '.join(names)}"
