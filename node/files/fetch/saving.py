"""Saves a whole download under each of its names, and says which disk is at fault if that fails."""

import errno
import os
from functools import partial
from pathlib import Path

from scripnet.node.files.fetch import target
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.state import Content, FetchState
from scripnet.node.tasks import in_thread
from scripnet.protocol import files
from scripnet.protocol.errors import ScripnetError

_WHOLE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # no later file would fare better


class NotSaved(ScripnetError):
    """A file was downloaded in full, but could not be saved in the user's folder."""


async def save_content(
    content: Content, folder: Path, fetch: FetchState, modified: int | None
) -> None:
    def save(entry: FolderEntry) -> Path:
        target.make_folder(fetch.layout.folder(entry.levels), fetch.umask)
        time = modified if entry.modified is None else entry.modified
        how = partial(fetch.layout.places, entry.path), time, fetch.umask
        # Files with equal bytes are copied, not linked, or editing one would change both.
        if source := content.present:
            place = find_saved(content, entry, fetch)
        else:
            place = target.link(source := folder / "file", *how)
        return place or target.copy(source, *how, folder / target.NOTE)

    def save_all() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        problem = None
        for entry in content.lacking:
            try:
                content.places[entry] = save(entry)
            except OSError as error:
                error.filename = error.filename or str(fetch.layout.into)
                if error.errno in _WHOLE_DISK or not fetch.several:
                    raise
                problem = error
        if problem:
            raise NotSaved(f"cannot save it: {problem.strerror or problem}")

    if content.lacking:
        await in_thread(save_all)


def find_saved(content: Content, entry: FolderEntry, fetch: FetchState) -> Path | None:
    """Where this file is saved already, if it is. Other files of its name are noted too."""
    size, local = entry.file.size, fetch.local
    for place in fetch.layout.places(entry.path):
        if not os.path.lexists(place):
            break
        if place.is_symlink() or not (place.is_file() and os.access(place, os.R_OK)):
            continue
        if place.stat().st_size == size:
            with place.open("rb") as file:
                pieces = [local.digest(file.fileno(), n, size) for n in range(entry.file.price)]
            if files.content_id(size, pieces).hex() == entry.file.id:
                local.add(place, size, pieces)
                return place
        content.namesakes[place] = None
    return None


def disk_failure(error: OSError, downloads: Path, into: Path) -> str:
    """An error in the user's folder names a path there, so any other is one of the home."""
    named = isinstance(error.filename, str | bytes | Path)
    if named and not Path(os.fsdecode(error.filename)).is_relative_to(downloads):
        place, disk = f"cannot save into {into}", "its disk"
    else:
        place, disk = f"cannot keep the download in {downloads}", "the home's disk"
    if error.errno == errno.ENOSPC:
        return f"{place}: {disk} is full ({error.strerror})"
    return f"{place}: {error}"
