"""Brings a home that is not running through renewals, and back in if it was dropped and admitted.

A wallet only ever moves forward along the designer's signed successions. So no pass, however old,
can return it to a network in which it has voted or spent.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from scripnet.node.discovery.presence import GAP
from scripnet.node.errors import HomeInUse, Unreachable
from scripnet.node.renewal.successor import inherited, move, read_settlement
from scripnet.node.running_peer import ENDED
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import BEHIND, DROPPED, Wallet
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Grant
from scripnet.protocol.renewal import Settlement
from scripnet.protocol.topics import Calls, Topics


async def follow(
    home: Home,
    later: list[Network],
    admitted: Callable[[list[Network]], Awaitable[Grant]],
    broker: str,
    timeout: float,
) -> None:
    """Move the home to the last of the `later` networks, which succeed its own in turn.

    Where a renewal dropped the member, `admitted` gives its grant in one of the remaining ones.
    """
    while later:
        old = home.network  # opening the wallet changes this if a node or a join has moved it
        settlement = await _settlement(old, home.card.key, broker, timeout)
        if (grant := inherited(settlement, later[0])) is None:
            # A node that is running learns its fate for itself.
            with suppress(HomeInUse):
                home.replace_lost_wallet()
                with home.open() as wallet:
                    if home.network.id == old.id:
                        if not wallet.closed:
                            wallet.close(b"")
                        wallet.meta.put(DROPPED, settlement.fate.encode())
            try:
                grant = await admitted(later)
            except Unreachable as error:
                why = ENDED[settlement.fate]
                raise Unreachable(f"{why}. Its tokens are void, and {error}") from None
        home.replace_lost_wallet()
        with home.open() as wallet:
            if home.network.id == old.id:
                await wallet.database.insist(partial(_move, wallet, old, settlement, grant, later))
                home.take(grant)
        ids = [network.id for network in later]
        later = later[ids.index(home.network.id) + 1 :] if home.network.id in ids else []


def _move(
    wallet: Wallet, old: Network, settlement: Settlement, grant: Grant, later: list[Network]
) -> None:
    move(wallet, old, settlement, grant)
    # A key that is admitted again may have voted in any network since, from another home.
    if settlement.allotment is None and any(settlement.member in it.witnesses for it in later):
        wallet.meta.put(BEHIND, b"")


async def _settlement(network: Network, key: bytes, broker: str, timeout: float) -> Settlement:
    found = list[Settlement]()
    observer = Observer(MqttLink(broker))
    observer.listen(
        [Topics(network.id).settlement(key)],
        lambda topic, payload: found.append(read_settlement(payload, network, key)),
    )
    async with observer:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not found:
                    await observer.ask({Calls(network.id).renewal: key}, lambda: found, GAP)
    if not found:
        raise Unreachable(
            f"the network was renewed, but after {timeout:g} s nobody has shown what became of "
            "this member. Ask the designer to run `scripnet publish`"
        )
    return found[0]
