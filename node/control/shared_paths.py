"""Lets several commands share one path through one node, until the last of them stops."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakKeyDictionary

from scripnet.node.node import Node
from scripnet.node.tasks import Signal, beside, log
from scripnet.protocol.errors import ScripnetError


@dataclass(eq=False)
class _PathUse:
    options: object
    newest_again: Signal = field(default_factory=Signal)
    is_due: bool = False  # another's options were in force, and that command has stopped


_claims: WeakKeyDictionary[Node, dict[Path, list[_PathUse]]] = WeakKeyDictionary()


@asynccontextmanager
async def sharing(
    node: Node, path: Path, share: Callable[[], Awaitable[int]], options: object
) -> AsyncIterator[int]:
    """Keep a path shared while the block runs, and give its number of files.

    A node shares a path in one way at a time, so the newest command's `options` are in force.
    """
    root, by_root = path.resolve(), _claims.setdefault(node, {})
    if root not in by_root and root in node._files.shared:
        by_root[root] = [_PathUse(None)]  # the node's app shares it, and keeps it afterwards
    claims = by_root.setdefault(root, [])
    claims.append(claim := _PathUse(options))
    try:
        files = await share()
        async with beside(_share_again(claim, share)):
            yield files
    finally:
        was_newest = claims[-1] is claim
        claims.remove(claim)
        if not claims:
            with suppress(ScripnetError):  # the node may have stopped
                node.unshare(root)
        elif was_newest and (claim.is_due or claims[-1].options != options):
            claims[-1].is_due = True
            claims[-1].newest_again.fire()
        if all(each.options is None for each in claims):
            del by_root[root]


async def _share_again(claim: _PathUse, share: Callable[[], Awaitable[int]]) -> None:
    while True:
        while not claim.is_due:
            await claim.newest_again.wait()
        claim.is_due = False
        try:
            await share()
        except (ScripnetError, OSError) as error:
            log.warning("cannot share again with this command's own options: %s", error)
