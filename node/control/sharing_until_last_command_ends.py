"""Lets several commands share one path through one node, until the last of them stops."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakKeyDictionary

from scripnet.node.asyncio_helpers import Signal, beside, log
from scripnet.node.node import Node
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
