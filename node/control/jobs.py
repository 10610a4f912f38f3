"""The commands' jobs as plain records, so that one process can do them for another."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import msgspec

from scripnet.node import events
from scripnet.node.carriers.delivery import Endpoint
from scripnet.node.files.fetch.search import SharedFile
from scripnet.node.files.fetch.state import Fetched, Quote
from scripnet.node.files.fetch.unfinished import Unfinished
from scripnet.node.files.fetch.wants import Terms
from scripnet.node.files.progress import Progress
from scripnet.node.files.share import watcher
from scripnet.node.node import Node
from scripnet.node.tasks import Signal, beside, log
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.files import piece_count


@dataclass(eq=False)
class _PathUse:
    options: object
    newest_again: Signal = field(default_factory=Signal)
    # A newer command with other options has stopped, so ours must be applied again.
    is_due: bool = False


_uses: WeakKeyDictionary[Node, dict[Path, list[_PathUse]]] = WeakKeyDictionary()


@asynccontextmanager
async def sharing(
    node: Node, path: Path, share: Callable[[], Awaitable[int]], options: object
) -> AsyncIterator[int]:
    """Keep a path shared while the block runs, and give its number of files.

    A node shares a path in one way at a time, so the newest command's `options` are in force.
    """
    root, by_root = path.resolve(), _uses.setdefault(node, {})
    if root not in by_root and root in node._files.shared:
        # The node's app shares this path itself, so it stays shared afterwards.
        by_root[root] = [_PathUse(None)]
    uses = by_root.setdefault(root, [])
    uses.append(use := _PathUse(options))
    try:
        files = await share()
        async with beside(_share_again(use, share)):
            yield files
    finally:
        was_newest = uses[-1] is use
        uses.remove(use)
        if not uses:
            with suppress(ScripnetError):  # the node may have stopped
                node._files.unshare(root)
        elif was_newest and (use.is_due or uses[-1].options != options):
            uses[-1].is_due = True
            uses[-1].newest_again.fire()
        if all(each.options is None for each in uses):
            del by_root[root]


async def _share_again(use: _PathUse, share: Callable[[], Awaitable[int]]) -> None:
    while True:
        while not use.is_due:
            await use.newest_again.wait()
        use.is_due = False
        try:
            await share()
        except (ScripnetError, OSError) as error:
            log.warning("cannot share again with this command's own options: %s", error)


def _tag(name: str) -> str:
    """Commands of earlier releases know each record by its name without the ending."""
    return name.removesuffix("Job").removesuffix("News")


class _Tagged(msgspec.Struct, frozen=True, tag=_tag):
    """The base of jobs and news. Paths are absolute, and are bytes as they need not be text."""


class ShareJob(_Tagged, frozen=True):
    """Share these paths until the job is cancelled."""

    paths: list[bytes]
    upload_limit: int | None
    report: bool = False
    listen: str | None = None
    advertise: str | None = None
    exclude: tuple[str, ...] = ()


class SearchJob(_Tagged, frozen=True):
    query: str
    limit: int
    peer: str | None = None


class FetchJob(_Tagged, frozen=True):
    wanted: list[str]
    into: bytes
    timeout: float | None
    report: bool = False
    direct: bool = False
    umask: int | None = None
    reshare: bool = False
    queue: bool = False
    resume: bool = False  # take all that the home remembers, in place of `wanted` and `into`
    # If given, nothing is begun at a price above both this and the member's holding.
    accepted: int | None = None


class DiscardJob(_Tagged, frozen=True):
    # None discards every unfinished download.
    wanted: list[str] | None
    # The paths to reshare no more, or None for all. It is part of this job because a node of an
    # earlier release ignores a field that it does not know, but never answers such a job.
    reshared: tuple[bytes, ...] | None = ()

    @property
    def reshared_paths(self) -> list[Path] | None:
        return None if self.reshared is None else list(map(_path, self.reshared))


class MembersJob(_Tagged, frozen=True):
    pass


class OnlineMember(msgspec.Struct, frozen=True):
    id: str
    name: str
    services: tuple[str, ...]
    witness: bool


class OnlineNews(_Tagged, frozen=True):
    members: list[OnlineMember]


class MovingNews(_Tagged, frozen=True):
    progress: Progress


class SharingNews(_Tagged, frozen=True):
    files: int
    holding: int
    unreadable: list[str]
    logged: bool  # whether this command has already been warned of the unreadable paths
    listening: tuple[str, int] | None = None
    links: tuple[str, ...] = ()  # the symbolic links that are not shared
    # The job's patterns are sent back, so that the command can tell if the node is of an earlier
    # release and ignored them.
    exclude: tuple[str, ...] = ()


class WarnedNews(_Tagged, frozen=True):
    text: str


class FullNews(_Tagged, frozen=True):
    """The sharer has begun to refuse buyers, or has room for a token again."""

    refusing: bool
    holding: int
    threshold: int
    waiting: int = 0  # buyers


class DiscardedNews(_Tagged, frozen=True):
    downloads: list[Unfinished]
    unshared: list[bytes] | None = None  # None from a node of an earlier release


class QuotedNews(_Tagged, frozen=True):
    quote: Quote
    holding: int
    # False from a node of an earlier release, which ignores the job's fields from `reshare` on.
    remembers: bool = False
    too_dear: bool = False  # the job ends here, and has begun nothing
    archive: int = 0  # the price of the same bytes in one file


class QueuedNews(_Tagged, frozen=True):
    names: int
    missing: list[str]  # why some of them cannot be had now
    lasting: bool  # whether the node is one that buys what is queued


class EarnedNews(_Tagged, frozen=True):
    peer_name: str
    holding: int


class FoundNews(_Tagged, frozen=True):
    files: list[SharedFile]
    why_incomplete: str | None = None
    # False from a node of an earlier release, which ignores `peer` and does not know the above.
    judged: bool = False


class SavedNews(_Tagged, frozen=True):
    saved: list[tuple[bytes, int, int]]  # a path, its bytes and its files, for each one wanted
    holding: int
    # For each file in a folder that was saved under another name: the path that the sharer gave,
    # and the path that it got.
    renamed: tuple[tuple[str, bytes], ...] = ()
    resumed: tuple[str, ...] = ()  # the names, if the job gave none
    lasting: bool = False  # whether the node goes on running, and so selling what is reshared


Job = ShareJob | SearchJob | FetchJob | DiscardJob | MembersJob
News = (
    MovingNews
    | SharingNews
    | WarnedNews
    | FullNews
    | DiscardedNews
    | QuotedNews
    | QueuedNews
    | EarnedNews
    | FoundNews
    | SavedNews
    | OnlineNews
)


class _TooDear(BadInput):
    """Ends a fetch at its quote. As a `BadInput` it counts as no request."""


async def do(node: Node, job: Job, tell: Callable[[News], None], guest: bool = False) -> None:
    if isinstance(job, ShareJob | FetchJob) and job.report:
        node._running_peer.report()
    match job:
        case SearchJob(query, limit, peer):
            found = await node.search(query, limit=limit, peer=peer)
            tell(FoundNews(list(found), found.why_incomplete, judged=True))
        case FetchJob():
            with suppress(_TooDear):
                await _fetch(node, job, tell)
        case DiscardJob(unwanted):
            gone = await node._queue.discard(unwanted, lambda: node._files.discard(unwanted))
            unshared = node._files.resale.forget(job.reshared_paths)
            tell(DiscardedNews(gone, [it.place for it in unshared]))
        case MembersJob():
            tell(OnlineNews(await _members(node)))
        case ShareJob():
            node._queue.serve()
            async with node._listen(Endpoint.parse(job.listen, job.advertise)):
                await _share(node, job, tell, guest)


async def _fetch(node: Node, job: FetchJob, tell: Callable[[News], None]) -> None:
    queue, terms = node._queue, Terms(job.into, job.direct, job.reshare, job.umask)
    accepted = job.accepted

    def quoted(quote: Quote) -> None:
        nonlocal accepted
        too_dear = accepted is not None and quote.price > max(accepted, node.holding)
        archive = piece_count(quote.size, node._home.network.charter.bytes_per_token)
        tell(QuotedNews(quote, node.holding, True, too_dear, archive))
        if too_dear:
            raise _TooDear("the price was not accepted")
        accepted = None  # a renewal brings a second quote

    def moving(progress: Progress) -> None:
        tell(MovingNews(progress))

    if job.queue:
        prices = await queue.add(None if job.resume else job.wanted, terms, job.timeout, quoted)
        missing = list(map(_sendable, prices.errors.values()))
        tell(QueuedNews(len(prices.quotes) + len(missing), missing, queue.serving))
        return
    resumed: list[tuple[str, Fetched]] = []
    async with node._hooks.around_request():
        if job.resume:
            resumed = await queue.resume(terms, moving, job.timeout, quoted)
            got = [it for _, it in resumed]
        else:
            got = await queue.get(job.wanted, terms, moving, job.timeout, quoted)
    saved = [(os.fsencode(it.path), it.size, it.files) for it in got]
    renamed = tuple((sent, os.fsencode(path)) for it in got for sent, path in it.renamed)
    names = tuple(name for name, _ in resumed)
    tell(SavedNews(saved, node.holding, renamed, names, queue.serving))


async def _members(node: Node) -> list[OnlineMember]:
    found = await node._running_peer.across(lambda _: node.members(), None)
    witnesses = {key.hex() for key in node._home.network.witnesses}
    return [OnlineMember(it.id, it.name, it.services, it.id in witnesses) for it in found]


async def _share(node: Node, job: ShareJob, tell: Callable[[News], None], guest: bool) -> None:
    heard, shared, full = node.events(), dict[Path, int](), (False, 0)
    options = msgspec.structs.replace(job, paths=[])

    async def share(path: Path) -> int:
        def moving(progress: Progress) -> None:
            # A path that is shared anew, after another command ends, shows no progress.
            if path not in shared:
                tell(MovingNews(progress))

        return await node.share(
            path, progress=moving, upload_limit=job.upload_limit, exclude=job.exclude
        )

    def tell_if_full() -> None:
        nonlocal full
        rule = node._running_peer.serving.rule
        refusing = not rule.own_strategy and node.holding > rule.threshold
        if full != (full := (refusing, node.waiting_buyers if refusing else 0)):
            tell(FullNews(refusing, node.holding, rule.threshold, full[1]))

    async def keep_telling() -> None:  # no event says that a buyer has stopped asking
        while True:
            await asyncio.sleep(1)
            tell_if_full()

    async with AsyncExitStack() as stack:
        if guest:  # the node's own log goes to another command's terminal
            roots = {_path(path).resolve() for path in job.paths}
            stack.enter_context(
                watcher.forwarded(roots, lambda it: tell(WarnedNews(_sendable(it))))
            )
        for path in map(_path, job.paths):
            claim = sharing(node, path, partial(share, path), options)
            shared[path] = await stack.enter_async_context(claim)
        unread = [_sendable(name) for path in shared for name in node._files.unreadable(path)]
        links = tuple(_sendable(name) for path in shared for name in node._files.unfollowed(path))
        count = sum(shared.values())
        tell(SharingNews(count, node.holding, unread, True, node.listening, links, job.exclude))
        tell_if_full()
        await stack.enter_async_context(beside(keep_telling()))
        async for event in heard:
            if isinstance(event, events.Earned):
                tell(EarnedNews(event.peer_name, event.holding))
            tell_if_full()


def _sendable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _path(path: bytes) -> Path:
    return Path(os.fsdecode(path))
