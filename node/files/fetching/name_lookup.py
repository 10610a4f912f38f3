"""Finds the files that a name, an id or a folder stands for, despite outages and renewals."""

import asyncio
from dataclasses import replace

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.adding_up_fetch_progress import FetchTotals
from scripnet.node.files.fetching import folder_listing
from scripnet.node.files.fetching.fetch_state import Content, FetchState, require_price
from scripnet.node.files.fetching.folder_listing import FolderEntry
from scripnet.node.files.fetching.searching import Searcher, SharedFile
from scripnet.node.files.query_matching import Query
from scripnet.node.peer_wiring import Peer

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
        return await _look_once(searcher, wanted, fetch.contents, fetch.tally)
    except NotFound:
        if not await searcher.look_further():
            raise
    return await _look_once(searcher, wanted, fetch.contents, fetch.tally)


async def _look_once(
    searcher: Searcher, wanted: str | SharedFile, contents: dict[str, Content], tally: FetchTotals
) -> list[FolderEntry]:
    if isinstance(wanted, SharedFile):
        listed, widely = [wanted], False
    elif wanted.endswith("/"):
        return await folder_listing.resolve(searcher, wanted, tally.waiting)
    else:
        listed = await searcher.resolve(wanted, tally.waiting)
        # Others may have it under other names, and can each send a piece.
        widely = listed[0].price > 1 and not Query(wanted).id
    file = replace(listed[0], providers=tuple(who for it in listed for who in it.providers))
    located = await searcher.locate(file, tally.waiting, widely)
    if isinstance(wanted, SharedFile):
        require_price(wanted, located[0])
    file = replace(file, size=located[0].size, price=len(located[0].pieces))
    content = contents.setdefault(file.id, Content(file))
    content.file, content.located = file, located
    return [FolderEntry(file)]
