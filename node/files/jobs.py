"""The commands' file jobs as plain records, so that one process can do them for another."""

import os
from collections.abc import Callable
from contextlib import suppress

import msgspec

from scripnet.node import events
from scripnet.node.files.download import Progress
from scripnet.node.files.searching import SharedFile
from scripnet.node.node import Node
from scripnet.protocol.errors import ScripnetError


class _Tagged(msgspec.Struct, frozen=True, tag=True):
    """Paths are absolute, and bytes because a path need not be valid text."""


class Share(_Tagged, frozen=True):
    """Lasts until it is cancelled."""

    folder: bytes


class Search(_Tagged, frozen=True):
    query: str
    limit: int


class Fetch(_Tagged, frozen=True):
    file: str
    into: bytes
    timeout: float | None


class Moving(_Tagged, frozen=True):
    progress: Progress


class Sharing(_Tagged, frozen=True):
    files: int
    holding: int


class Earned(_Tagged, frozen=True):
    peer_name: str
    holding: int


class Found(_Tagged, frozen=True):
    files: list[SharedFile]


class Saved(_Tagged, frozen=True):
    path: bytes
    size: int
    holding: int


Job = Share | Search | Fetch
News = Moving | Sharing | Earned | Found | Saved


async def do(node: Node, job: Job, tell: Callable[[News], None]) -> None:
    def moving(progress: Progress) -> None:
        tell(Moving(progress))

    match job:
        case Search(query, limit):
            tell(Found(await node.search(query, limit=limit)))
        case Fetch(file, into, timeout):
            path = await node.fetch(file, os.fsdecode(into), progress=moving, timeout=timeout)
            tell(Saved(os.fsencode(path), path.stat().st_size, node.holding))
        case Share(folder):
            heard = node.events()
            tell(Sharing(await node.share(os.fsdecode(folder), progress=moving), node.holding))
            try:
                async for event in heard:
                    if isinstance(event, events.Earned):
                        name = node._peer.post.keyring.name(bytes.fromhex(event.peer))
                        tell(Earned(name, event.holding))
            finally:
                with suppress(ScripnetError):  # the node may have stopped
                    node.unshare(os.fsdecode(folder))
