"""Finds the files that a name, an id or a folder stands for, before any is paid for."""

import asyncio
from dataclasses import replace

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetch import folders
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.search import Searcher, SharedFile
from scripnet.node.files.fetch.state import Content, FetchState, require_price
from scripnet.node.files.query import Query
from scripnet.node.peer import Peer

# Seconds for sharers to reconnect after the broker was down. Until then, a name that nobody shares
# is looked up again.
RETURN = 15.0


async def look_up(
    peer: Peer, searcher: Searcher, wanted: str | SharedFile, fetch: FetchState, renewed: bool
) -> list[FolderEntry]:
    """Look a name up, and try again if it fails while the broker is down or just after.

    The same goes just after a renewal, which the sharers may follow later than we do.
    """
    clock = asyncio.get_running_loop().time
    until = clock() + RETURN if renewed else None
    while True:
        try:
            return await _look_widely(searcher, wanted, fetch)
        except (NotFound, Unreachable):
            if not peer.link.connected:
                await fetch.retries.connected()
                until = clock() + RETURN
            elif until is None or clock() > until:
                raise
        await asyncio.sleep(1)


async def _look_widely(
    searcher: Searcher, wanted: str | SharedFile, fetch: FetchState
) -> list[FolderEntry]:
    try:
        return await _look_once(searcher, wanted, fetch, patient=False)
    except NotFound:
        if not await searcher.sharers.look_further():
            raise
    return await _look_once(searcher, wanted, fetch, patient=True)


async def _look_once(
    searcher: Searcher, wanted: str | SharedFile, fetch: FetchState, patient: bool
) -> list[FolderEntry]:
    waiting = fetch.tally.waiting
    if isinstance(wanted, SharedFile):
        listed, widely = [wanted], False
    elif wanted.endswith("/"):
        return await folders.resolve(searcher, wanted, waiting, patient)
    else:
        listed = await searcher.resolve(wanted, waiting, patient)
        # Others may have it under other names, and can each send a piece.
        widely = listed[0].price > 1 and not Query(wanted).id
    file = replace(listed[0], providers=tuple(who for it in listed for who in it.providers))
    located = await searcher.locate(file, waiting, widely)
    if isinstance(wanted, SharedFile):
        require_price(wanted, located[0])
    file = replace(file, size=located[0].size, price=len(located[0].pieces))
    content = fetch.contents.setdefault(file.id, Content(file))
    content.file, content.located = file, located
    return [FolderEntry(file)]
