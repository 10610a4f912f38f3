"""What one fetch knows of its files so far."""

import asyncio
from dataclasses import dataclass, field
from pathlib import Path

from scripnet.node.errors import NotFound
from scripnet.node.files.adding_up_fetch_progress import FetchTotals
from scripnet.node.files.fetching.folder_listing import FolderEntry
from scripnet.node.files.fetching.piece_reuse import LocalPieces
from scripnet.node.files.fetching.retries import Retries
from scripnet.node.files.fetching.searching import Manifest, SharedFile, quoted
from scripnet.node.files.saving.target_names import TargetNames
from scripnet.node.messaging.request_outcome_tracking import RequestGroup
from scripnet.protocol.errors import BadInput


@dataclass
class Content:
    """One file's bytes, which are bought once however many names they are saved under."""

    file: SharedFile
    located: tuple[Manifest, list[bytes]] | None = None
    places: dict[FolderEntry, Path | None] = field(default_factory=dict)
    # If an earlier try left a download: a stamp that shows whether its file has changed since we
    # looked at it, and the pieces that it lacked then.
    resumed: tuple[tuple[int, ...], list[int]] | None = None
    # Files on disk that have one of its names but other bytes. They may be older versions, with
    # pieces to reuse.
    namesakes: dict[Path, None] = field(default_factory=dict)

    @property
    def lacking(self) -> list[FolderEntry]:
        return [entry for entry, place in self.places.items() if place is None]

    @property
    def present(self) -> Path | None:
        return next(filter(None, self.places.values()), None)


@dataclass
class FetchState:
    """The settings and the state of one call to `Fetcher.fetch`."""

    layout: TargetNames
    umask: int
    tally: FetchTotals
    group: RequestGroup
    direct: bool  # whether sharers that listen may be dialed
    local: LocalPieces
    retries: Retries
    several: bool = False  # whether a file that cannot be had is set aside, and the rest go on
    # By the digest of each piece being bought: an event that is set when its file is done.
    coming: dict[bytes, asyncio.Event] = field(default_factory=dict)
    contents: dict[str, Content] = field(default_factory=dict)
    not_found: dict[int, NotFound] = field(default_factory=dict)  # by position in the list


def require_price(file: SharedFile, manifest: Manifest) -> None:
    if len(manifest.pieces) > file.price:
        raise BadInput(
            f"{quoted(file.name)} costs {len(manifest.pieces):,} tokens, not the {file.price:,} "
            f"listed, and was not bought. To buy it anyway, fetch the id {file.id}"
        )
