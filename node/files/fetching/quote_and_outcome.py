"""What a fetch tells its caller: the price beforehand, then what was saved or why not."""

import os
from dataclasses import dataclass
from pathlib import Path

from scripnet.node.errors import Unreachable
from scripnet.node.files.fetching.fetch_state import Content, FetchState
from scripnet.node.files.fetching.folder_listing import FolderEntry
from scripnet.protocol.errors import BadInput, ScripnetError


@dataclass(frozen=True)
class Quote:
    """What is left to fetch, once the files that are there already are left out."""

    files: int
    size: int
    price: int
    resumed: bool  # some of the pieces may be on disk, from an earlier try or an older version


@dataclass(frozen=True)
class Fetched:
    """A file or a folder that has been saved."""

    path: Path
    size: int
    files: int
    renamed: tuple[tuple[str, Path], ...] = ()  # the path as it was sent, and where the file is


def fetched(entries: list[FolderEntry], fetch: FetchState) -> Fetched:
    renamed = []
    for entry in entries:
        place = fetch.contents[entry.file.id].places[entry]
        assert place
        saved = os.fsencode(place.relative_to(fetch.layout.into).as_posix())
        if entry.levels and saved != (sent := "/".join(entry.path)).encode():
            renamed.append((sent, place))
    if top := entries[0].levels[:1]:
        place = fetch.layout.folder(top)
    assert place
    return Fetched(place, sum(it.file.size for it in entries), len(entries), tuple(renamed))


def incomplete(contents: list[Content], fetch: FetchState) -> ScripnetError:
    """The error for a fetch that left files out. If their errors have one class, it has too."""
    failed, count = sum(len(it.lacking) for it in contents), sum(len(it.places) for it in contents)
    errors = fetch.retries.errors.values()
    kinds = (kind for kind in (Unreachable, BadInput) if all(isinstance(e, kind) for e in errors))
    return next(kinds, ScripnetError)(
        f"{failed:,} of {count:,} files could not be fetched into {fetch.layout.into}. "
        f"{fetch.tally.advice()}:{fetch.tally.report()}"
    )
