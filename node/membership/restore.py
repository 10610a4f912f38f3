"""Rebuilding a wallet, and a witness's votes, from the key and the pass."""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass

from scripnet.node.errors import BrokerError, Unreachable
from scripnet.node.node import Node
from scripnet.node.peer import Peer
from scripnet.node.storage.home import Home
from scripnet.node.tasks import require_timeout
from scripnet.node.transport.address import Broker
from scripnet.node.witnessing.doubts import Doubts
from scripnet.node.witnessing.recovery import STRAGGLERS


@dataclass(frozen=True)
class Restored:
    holding: int
    votes: int
    unheard: list[str]  # witnesses that did not answer; few enough not to matter if all are honest
    kept: str | None  # where a damaged wallet was moved
    awaited: list[str]  # as in `Status`, and so is the next
    doubtful: int | None


async def restore(path: str | os.PathLike[str], broker: str, timeout: float = 60) -> Restored:
    """Safe on any home: a sound wallet, such as an old copy, is brought up to date in place."""
    # A wrong argument or key must fail before anything is moved.
    require_timeout(timeout)
    Broker.parse(broker)
    home = Home(path)
    home.keyring()
    kept = home.replace_lost_wallet()
    with home.open() as wallet:  # before the node is up, or an old copy could vote meanwhile
        doubts = Doubts(wallet, home.network, home.card.key)
        doubts.save_unheard(set(doubts.others))
    try:
        return await _catch_up(home, broker, timeout, str(kept) if kept else None)
    except (BrokerError, Unreachable) as error:
        if kept:
            raise type(error)(f"{error} The damaged wallet is kept in {kept}.") from None
        raise


async def _catch_up(home: Home, broker: str, timeout: float, kept: str | None) -> Restored:
    async with Node(home.path, broker) as node:
        peer = node._peer
        faulty = peer.post.network.faulty  # the node may have followed a renewal
        peer.recovery.start()
        try:
            async with asyncio.timeout(timeout):
                await _caught_up(peer, faulty)
                with suppress(TimeoutError):
                    async with asyncio.timeout(STRAGGLERS):
                        # Not for ever: a transfer to us whose payer signed twice may never end.
                        while peer.recovery.unheard or peer.payments.incoming():
                            await peer.post.changed.wait()
                await _caught_up(peer, faulty)
        except TimeoutError:
            raise Unreachable(
                f"too few witnesses answered: waiting for {', '.join(_unheard(peer)) or 'votes'}. "
                "What was found is kept, and the node goes on catching up whenever it runs."
            ) from None
        doubts, votes = peer.recovery.doubts, len(peer.wallet.votes)
        awaited = doubts.awaited(peer.recovery.unheard)
        return Restored(node.holding, votes, _unheard(peer), kept, awaited, doubts.doubtful())


async def _caught_up(peer: Peer, missing: int) -> None:
    while len(peer.recovery.unheard) > missing or not peer.keeper.check_all():
        await peer.post.changed.wait()


def _unheard(peer: Peer) -> list[str]:
    return sorted(map(peer.post.keyring.name, peer.recovery.unheard))
