"""Succeeds a network with a new one, in steps that survive being killed at any point.

The intent goes on disk before anything is closed, and the signed successor before any of it is
published. A later run finds either, and goes on from there. So a charter gets one successor.
"""

import os
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from scripnet.designer.choosing.terms import Terms
from scripnet.designer.desk import Desk, at_desk
from scripnet.designer.renewal import succession
from scripnet.designer.renewal.intent import Wishes, intend, seats_for
from scripnet.designer.renewal.succession import Reckoning
from scripnet.protocol.charter import Network, Pass
from scripnet.protocol.documents import RENEWING_FILE, Intent, Renewal
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger


class Inquiry(Protocol):
    successor: Network | None

    async def take(
        self, ledger: Ledger, members: Sequence[Pass], awaited: Collection[bytes] | None = None
    ) -> None: ...

    async def reaches_new_topics(self) -> bool: ...

    async def announce(self, packets: Mapping[str, bytes]) -> None: ...


@dataclass(frozen=True)
class Prospect:
    """A renewal as it would be, or was."""

    network: Network
    names: dict[bytes, str]  # the old members'
    online: set[bytes]
    intent: Intent
    result: Reckoning
    resumed: bool  # the network is closed already


@dataclass(frozen=True)
class Hands:
    """What a renewal needs from outside the designer's folder."""

    connect: Callable[[Network, Identity], AbstractAsyncContextManager[Inquiry]]
    approve: Callable[[Prospect], Awaitable[bool]]
    publish: Callable[[], Awaitable[None]]  # once the successor is announced, to have it kept
    terms: Callable[[int], Terms] | None = None  # for so many peers


@dataclass(frozen=True)
class Outcome:
    founding: bytes
    renewal: Renewal
    done: Prospect | None  # None if only the announcing was left to do


def is_unfinished(path: str | os.PathLike[str]) -> bool:
    return Path(path, RENEWING_FILE).exists()


async def renew(path: str | os.PathLike[str], wishes: Wishes, hands: Hands) -> Outcome | None:
    """None if it was not approved."""
    with at_desk(Path(path)) as desk:
        unfinished, done = desk.intent(), None
        if unfinished and desk.past and unfinished.network == Network(desk.past[-1].charter).id:
            network, designer = Network(desk.past[-1].charter), desk.designers[-2]
        else:
            network, designer = desk.network, desk.designers[-1]
        intent = unfinished
        if network is desk.network and (not unfinished or wishes != Wishes() or hands.terms):
            intent = _intent(desk, wishes, hands)
        assert intent
        async with hands.connect(network, designer) as inquiry:
            if network is desk.network:
                done = await _close(desk, intent, inquiry, hands, bool(unfinished))
                if done is None:
                    return None
            desk.apply(intent)
            await inquiry.announce(desk.past[-1].packets())
            await hands.publish()
        desk.finish()
        return Outcome(Network(desk.past[0].charter).id, desk.past[-1], done)


def _intent(desk: Desk, wishes: Wishes, hands: Hands) -> Intent:
    seats = seats_for(wishes, desk.network, desk.register)
    desk.require_room(seats)
    terms = hands.terms(sum(not seat.only for seat in seats)) if hands.terms else None
    target = desk.past[-1].supply if desk.past else desk.network.charter.supply
    return intend(wishes, seats, desk.network, target, terms)


async def _close(
    desk: Desk, intent: Intent, inquiry: Inquiry, hands: Hands, resumed: bool
) -> Prospect | None:
    network, allotments = desk.network, [each.allotment for each in desk.register.members]
    names = {each.member.card.key: each.member.card.name for each in allotments}
    going = names.keys() - {seat.card.key for seat in intent.seats}

    async def look(awaited: set[bytes] | None, cheats: set[bytes]) -> tuple[Ledger, Prospect]:
        ledger = Ledger(network, (t for each in allotments for t in each.tokens(network)), going)
        ledger.cheats |= cheats
        await inquiry.take(ledger, [each.member for each in allotments], awaited)
        result = succession.reckon(intent, desk.register, ledger, desk.past)
        return ledger, Prospect(network, names, ledger.heard, intent, result, resumed)

    ledger, ahead = await look(None, set())
    if inquiry.successor:
        raise ScripnetError(
            "this network has a successor already, so this folder is an old copy of the "
            "designer's. Use the copy that renewed it"
        )
    if not resumed and not await inquiry.reaches_new_topics():
        raise ScripnetError(
            "the broker passes nothing under a new network's id, which a successor has. Let its "
            "access rules allow scripnet/#; nothing was closed"
        )
    tokens, ceiling = sum(ahead.result.holdings), intent.threshold + 1
    if tokens >= ahead.result.peers * ceiling and not resumed:
        raise BadInput(
            f"those who stay hold {tokens / ahead.result.peers:.3g} tokens each, so with threshold "
            f"{intent.threshold} nobody would serve. Give a higher one; nothing was closed"
        )
    if not await hands.approve(ahead):
        return None
    desk.begin(intent)
    ledger, done = await look(ledger.heard, ledger.cheats)
    desk.commit(succession.sign(intent, done.result, ledger, desk.designers[-1]))
    return done
