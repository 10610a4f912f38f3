"""Rebuilding a wallet, and a witness's votes, from the key and the pass."""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass

from scripnet.node.discovery.observer import online_witnesses
from scripnet.node.discovery.quorum import listed
from scripnet.node.errors import BrokerError, Unreachable, WalletLost
from scripnet.node.node import Node
from scripnet.node.peer import Peer
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import BEHIND
from scripnet.node.tasks import first_of, require_timeout
from scripnet.node.transport.address import Broker
from scripnet.node.witness.recovery import STRAGGLERS, Doubts


@dataclass(frozen=True)
class Restored:
    holding: int
    votes: int
    # Witnesses that did not answer; they are too few to matter if all are honest.
    unheard: list[str]
    kept: str | None  # where a damaged wallet was moved
    awaited: list[str]  # this and `doubtful` mean what they do in `Status`
    doubtful: int | None


@dataclass(frozen=True)
class Risk:
    words: str
    away: list[str]  # the other witnesses that are not online


async def warning(path: str | os.PathLike[str], broker: str) -> Risk | None:
    """What restoring would risk. None if the wallet is lost, damaged or behind."""
    home = Home(path)
    home.keyring()
    try:
        with home.examined() as wallet:
            if wallet.meta.get(BEHIND) is not None:
                return None
    except WalletLost:
        return None
    me, witnesses = home.card, home.network.witnesses
    online = await online_witnesses(home.network, broker)
    away = [card.name for key, card in witnesses.items() if key not in online and key != me.key]
    if me.key in witnesses:
        risk = (
            f"{me.name} is a witness, and once restored holds back its votes until the other "
            "witnesses have answered it. While even one of them is away, that can freeze all "
            "trade in the network."
        )
    else:
        risk = (
            f"Once restored, {me.name} counts as behind until the witnesses have answered it. If a "
            "renewal makes it a witness before then, it holds back votes, which can freeze trade."
        )
    now = f"Witnesses away now: {listed(away)}." if away else "No other witness is away now."
    sound = "This wallet is sound, and needs restoring only if it is an old copy."
    return Risk(f"{sound} {risk} {now}", away)


async def restore(path: str | os.PathLike[str], broker: str, timeout: float = 60) -> Restored:
    """Rebuild a wallet from the witnesses.

    A sound wallet, such as an old copy, is brought up to date in place: see `warning`.
    """
    # A wrong argument or key must fail before anything is moved.
    require_timeout(timeout)
    Broker.parse(broker)
    home = Home(path)
    home.keyring()
    kept = home.replace_lost_wallet()
    # Mark the wallet as behind before the node starts, or an old copy could vote meanwhile.
    with home.open() as wallet:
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
        running_peer = node._running_peer
        try:
            async with asyncio.timeout(timeout):
                # With an old pass, the node follows each renewal as soon as it learns of it.
                while not await first_of(
                    _survey(peer := running_peer.peer), running_peer.outlast(peer)
                ):
                    pass
        except TimeoutError:
            awaited = ", ".join(_unheard(running_peer.peer)) or "votes"
            raise Unreachable(
                f"too few witnesses answered: waiting for {awaited}. "
                "What was found is kept, and the node goes on catching up whenever it runs."
            ) from None
        doubts, votes = peer.recovery.doubts, len(peer.wallet.votes)
        behind = doubts.awaited(peer.recovery.unheard)
        return Restored(node.holding, votes, _unheard(peer), kept, behind, doubts.doubtful())


async def _survey(peer: Peer) -> bool:
    """Catch up from the witnesses.

    In a network that has a successor it never returns, since nothing found there counts.
    """
    if not peer.successor_watch.is_due:
        peer.recovery.start()
        await _caught_up(peer, peer.post.network.faulty)
        with suppress(TimeoutError):
            async with asyncio.timeout(STRAGGLERS):
                # This wait is limited, as a transfer to us whose payer signed twice may never end.
                while peer.recovery.unheard or peer.payments.incoming():
                    await peer.post.changed.wait()
        await _caught_up(peer, peer.post.network.faulty)
    if peer.successor_watch.is_due:
        await asyncio.Future()
    return True


async def _caught_up(peer: Peer, missing: int) -> None:
    while len(peer.recovery.unheard) > missing or not peer.keeper.check_all():
        await peer.post.changed.wait()


def _unheard(peer: Peer) -> list[str]:
    return sorted(map(peer.post.keyring.name, peer.recovery.unheard))
