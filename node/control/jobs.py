"""The commands' jobs as plain records, so that one process can do them for another."""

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
from scripnet.node.files.fetch.state import Quote
from scripnet.node.files.fetch.unfinished import Unfinished
from scripnet.node.files.progress import Progress
from scripnet.node.files.share import watcher
from scripnet.node.node import Node
from scripnet.node.tasks import Signal, beside, log
from scripnet.protocol.errors import ScripnetError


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
                node.unshare(root)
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


class DiscardJob(_Tagged, frozen=True):
    # None discards every unfinished download.
    wanted: list[str] | None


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


class DiscardedNews(_Tagged, frozen=True):
    downloads: list[Unfinished]


class QuotedNews(_Tagged, frozen=True):
    quote: Quote
    holding: int


class EarnedNews(_Tagged, frozen=True):
    peer_name: str
    holding: int


class FoundNews(_Tagged, frozen=True):
    files: list[SharedFile]
    incomplete: str | None = None
    # False from a node of an earlier release, which ignores `peer` and does not know the above.
    judged: bool = False


class SavedNews(_Tagged, frozen=True):
    saved: list[tuple[bytes, int, int]]  # a path, its bytes and its files, for each one wanted
    holding: int
    # For each file in a folder that was saved under another name: the path that the sharer gave,
    # and the path that it got.
    renamed: tuple[tuple[str, bytes], ...] = ()


Job = ShareJob | SearchJob | FetchJob | DiscardJob | MembersJob
News = (
    MovingNews
    | SharingNews
    | WarnedNews
    | FullNews
    | DiscardedNews
    | QuotedNews
    | EarnedNews
    | FoundNews
    | SavedNews
    | OnlineNews
)


async def do(node: Node, job: Job, tell: Callable[[News], None], guest: bool = False) -> None:
    def quoted(quote: Quote) -> None:
        tell(QuotedNews(quote, node.holding))

    def moving(progress: Progress) -> None:
        tell(MovingNews(progress))

    if isinstance(job, ShareJob | FetchJob) and job.report:
        node._running_peer.report()
    match job:
        case SearchJob(query, limit, peer):
            found = await node.search(query, limit=limit, peer=peer)
            tell(FoundNews(list(found), found.incomplete, judged=True))
        case FetchJob(wanted, into, timeout):
            got = await node._fetch(
                wanted,
                _path(into),
                moving,
                timeout,
                quoted,
                whole_run=True,
                direct=job.direct,
                umask=job.umask,
            )
            saved = [(os.fsencode(it.path), it.size, it.files) for it in got]
            renamed = tuple((sent, os.fsencode(path)) for it in got for sent, path in it.renamed)
            tell(SavedNews(saved, node.holding, renamed))
        case DiscardJob(unwanted):
            tell(DiscardedNews(node._files.discard(unwanted)))
        case MembersJob():
            tell(OnlineNews(await _members(node)))
        case ShareJob():
            async with node._listen(Endpoint.parse(job.listen, job.advertise)):
                await _share(node, job, tell, guest)


async def _members(node: Node) -> list[OnlineMember]:
    found = await node._running_peer.across(lambda _: node.members(), None)
    witnesses = {key.hex() for key in node._home.network.witnesses}
    return [OnlineMember(it.id, it.name, it.services, it.id in witnesses) for it in found]


async def _share(node: Node, job: ShareJob, tell: Callable[[News], None], guest: bool) -> None:
    heard, shared, full = node.events(), dict[Path, int](), False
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
        if full != (full := node.holding > node.threshold):
            tell(FullNews(full, node.holding, node.threshold))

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
        async for event in heard:
            if isinstance(event, events.Earned):
                tell(EarnedNews(event.peer_name, event.holding))
            tell_if_full()


def _sendable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _path(path: bytes) -> Path:
    return Path(os.fsdecode(path))
