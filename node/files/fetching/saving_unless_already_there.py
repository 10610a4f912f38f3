"""Finds a file in the user's folder if it is there already, and else saves it under each name."""

import errno
import os
from functools import partial
from pathlib import Path

from scripnet.node.asyncio_helpers import in_thread
from scripnet.node.files.fetching.fetch_state import Content, FetchState
from scripnet.node.files.fetching.folder_listing import FolderEntry
from scripnet.node.files.saving import atomic_saving, file_permissions
from scripnet.protocol import files
from scripnet.protocol.errors import ScripnetError

_WHOLE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # no later file would fare better


class NotSaved(ScripnetError):
    """A file was downloaded in full, but could not be saved in the user's folder."""


async def save_content(
    content: Content, folder: Path, fetch: FetchState, modified: int | None
) -> None:
    def save(entry: FolderEntry) -> Path:
        file_permissions.make_folder(fetch.layout.folder(entry.levels), fetch.umask)
        time = modified if entry.modified is None else entry.modified
        how = partial(fetch.layout.places, entry.path), time, fetch.umask
        # Files with equal bytes are copied, not linked, or editing one would change both.
        if source := content.present:
            place = find_saved(content, entry, fetch)
        else:
            place = atomic_saving.link(source := folder / "file", *how)
        return place or atomic_saving.copy(source, *how, folder / atomic_saving.NOTE)

    def save_all() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        problem = None
        for entry in content.lacking:
            try:
                content.places[entry] = save(entry)
            except OSError as error:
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
