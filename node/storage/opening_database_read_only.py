"""Opens a SQLite database for reading, also on a read-only or a network drive."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePath


def read_only_uri(file: PurePath) -> str:
    """SQLite refuses a host in a URI, so a network path's server goes into the path."""
    place = file.as_uri().removeprefix("file://")
    return f"file://{place if place.startswith('/') else '//' + place}?mode=ro"


@contextmanager
def reading(file: Path) -> Iterator[sqlite3.Connection]:
    """Open a database for reading.

    Even to read, SQLite creates a log and an index beside the file. If they are missing and the
    file or its folder is read-only, a temporary copy is read instead.
    """
    file = file.resolve()
    log, index = Path(f"{file}-wal"), Path(f"{file}-shm")

    def live() -> bool:
        return log.exists() and index.exists()

    with ExitStack() as stack:
        if not (live() or all(os.access(path, os.W_OK) for path in (file, file.parent))):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scripnet-")))
            for part in filter(Path.exists, (file, log)):
                shutil.copyfile(part, scratch / part.name)
            if not live():  # else its owner started a node meanwhile, and the copy may be torn
                file = scratch / file.name
        with closing(sqlite3.connect(read_only_uri(file), uri=True, isolation_level=None)) as db:
            yield db
