"""What one fetch knows of its files: its quote, its retries and its outcome."""

import asyncio
import os
from dataclasses import dataclass, field
from pathlib import Path

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetch import download, providers
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.follower import Follower
from scripnet.node.files.fetch.pieces import LocalPieces
from scripnet.node.files.fetch.search import Manifest, SharedFile, quoted
from scripnet.node.files.fetch.target import TargetNames
from scripnet.node.files.progress import FetchTotals
from scripnet.node.peer import Peer
from scripnet.node.requests import RequestGroup
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput, ScripnetError

WITHDRAWN = 10.0  # seconds of waiting for a file whose sharers are all online, and do not deliver


@dataclass
class _Wait:
    away: set[str]  # the file's sharers that were offline
    paid: int  # tokens paid for the file so far; if a try adds to them, the wait starts afresh
    # Only pauses are counted, and not time spent on other files or without the broker.
    seconds: float = 0.0


class Retries:
    def __init__(self, peer: Peer, tally: FetchTotals) -> None:
        self.due: dict[str, _Wait] = {}  # the files to try again, by id
        # By id, the last error of each file that is not saved.
        self.errors: dict[str, ScripnetError] = {}
        self._peer, self._tally = peer, tally
        self._clock = asyncio.get_running_loop().time
        self._pause = providers.REST

    async def connected(self) -> None:
        """Wait for the broker, for as long as it takes."""
        if not self._peer.link.connected:
            self._tally.waiting("this member is not connected to the broker")
            while not self._peer.link.connected:
                await self._peer.post.changed.wait_for(download.IDLE)
            self._tally.waiting("")

    def away(self, file: SharedFile) -> set[str]:
        return set(file.providers) - self._online()

    def settle(self, file: SharedFile) -> None:
        self.due.pop(file.id, None)
        self.errors.pop(file.id, None)
        self._tally.problems.pop(file.id, None)

    def fail(self, file: SharedFile, names: list[str], error: ScripnetError) -> None:
        self.due.pop(file.id, None)
        self.errors[file.id] = error
        self._tally.set_aside(file.id, [f"{quoted(name)}: {error}" for name in names])

    def postpone(
        self, file: SharedFile, names: list[str], error: Unreachable, were_away: set[str]
    ) -> None:
        """Set a file aside, and try it again later unless it has been waited for long enough.

        `were_away` are its sharers that were offline when the try began.
        """
        away, paid = were_away | self.away(file), self._tally.paid_for(file.id)
        wait = self.due.get(file.id)
        if not (wait and bool(wait.away) == bool(away) and paid <= wait.paid):
            wait = _Wait(away, paid)
        if away:
            sharers = sorted(self._peer.post.keyring.name(bytes.fromhex(key)) for key in away)
            error = Unreachable(f"its sharers are away: {', '.join(sharers)}")
        self.fail(file, names, error)
        if (
            wait.seconds < (providers.GIVE_UP if away else WITHDRAWN)
            or not self._peer.link.connected
        ):
            wait.away, self.due[file.id] = away, wait

    async def pause(self) -> None:
        """Wait for the next round of tries, which begins at once if a sharer comes back."""
        await self.connected()
        away, began = {key for wait in self.due.values() for key in wait.away}, self._clock()
        self._tally.waiting(
            "the sharers of some files are away" if away else "some files cannot be had just now"
        )
        await asyncio.sleep(download.IDLE)
        await self._peer.post.changed.until(lambda: away and away & self._online(), self._pause)
        self._pause = min(2 * self._pause, providers.REFRESH)
        for wait in self.due.values():
            wait.seconds += self._clock() - began

    def _online(self) -> set[str]:
        return {key.hex() for key in self._peer.directory.providers(files.SERVICE, refresh=False)}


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
    follower: Follower = field(default_factory=Follower)
    several: bool = False  # whether a file that cannot be had is set aside, and the rest go on
    # By the digest of each piece being bought: its file's id, and an event set when that is done.
    coming: dict[bytes, tuple[str, asyncio.Event]] = field(default_factory=dict)
    # By a file's id, the id of the file that it waits for, as they have a piece in common.
    behind: dict[str, str] = field(default_factory=dict)
    silent: set[str] = field(default_factory=set)  # sharers that did not describe a listed file
    contents: dict[str, Content] = field(default_factory=dict)
    not_found: dict[int, NotFound] = field(default_factory=dict)  # by position in the list


def require_price(file: SharedFile, manifest: Manifest) -> None:
    if len(manifest.pieces) > file.price:
        raise BadInput(
            f"{quoted(file.name)} costs {len(manifest.pieces):,} tokens, not the {file.price:,} "
            f"listed, and was not bought. To buy it anyway, fetch the id {file.id}"
        )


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
