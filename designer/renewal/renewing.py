"""Succeeds a network with a new one, in steps that survive being killed at any point.

The intent goes on disk before anything is closed, and the signed successor before any of it is
published. A later run finds either, and goes on from there. So a charter gets one successor.
The accounts taken in between go on disk as they come, with the evidence that was approved.
"""

import os
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from scripnet.designer.choosing.terms import Terms
from scripnet.designer.desk import Desk, at_desk
from scripnet.designer.renewal import succession
from scripnet.designer.renewal.intent import Wishes, intend, on_top_of, seats_for
from scripnet.designer.renewal.journal import Journal
from scripnet.designer.renewal.succession import Reckoning
from scripnet.protocol.charter import Network, Pass
from scripnet.protocol.documents import RENEWING_FILE, Approval, Intent, Renewal
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger

ROUNDS = 3  # of asking those who have fallen silent, before the designer is told
NAMES_SHOWN = 10


class Inquiry(Protocol):
    successor: Network | None

    async def take(
        self, ledger: Ledger, members: Sequence[Pass], awaited: Collection[bytes] | None = None
    ) -> None: ...

    async def reaches_new_topics(self, size: int) -> bool: ...

    async def announce(self, packets: Mapping[str, bytes]) -> None: ...


@dataclass(frozen=True)
class Prospect:
    """A renewal as it would be, or was."""

    network: Network
    names: dict[bytes, str]  # the old members'
    online: set[bytes]
    intent: Intent
    result: Reckoning
    first: Intent | None  # of the run that closed the network, if this is a later one

    @property
    def resumed(self) -> bool:
        return self.first is not None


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


async def renew(
    path: str | os.PathLike[str], wishes: Wishes, hands: Hands, *, force: bool = False
) -> Outcome | None:
    """None if it was not approved. `force` settles even tokens of which nothing was reported."""
    with at_desk(Path(path)) as desk:
        first, done = desk.intent(), None
        if first and desk.past and first.network == Network(desk.past[-1].charter).id:
            network, designer, intent = Network(desk.past[-1].charter), desk.designers[-2], first
            if (fitted := succession.deliverable(desk.past[-1], designer)) != desk.past[-1]:
                desk.amend(fitted)
        else:
            network, designer = desk.network, desk.designers[-1]
            intent = _intent(desk, wishes, hands, first)
        async with hands.connect(network, designer) as inquiry:
            if network is desk.network:
                done = await _Closing(desk, intent, first, inquiry, hands, force).run()
                if done is None:
                    return None
            desk.apply(intent)
            await inquiry.announce(desk.past[-1].packets())
            await hands.publish()
        desk.finish()
        return Outcome(Network(desk.past[0].charter).id, desk.past[-1], done)


def _intent(desk: Desk, wishes: Wishes, hands: Hands, first: Intent | None) -> Intent:
    target = desk.past[-1].supply if desk.past else desk.network.charter.supply
    if first:
        wishes, target = on_top_of(first, wishes), first.supply
    seats = seats_for(wishes, desk.network, desk.register, first)
    desk.require_room(seats)
    terms = hands.terms(sum(not seat.only for seat in seats)) if hands.terms else None
    return intend(wishes, seats, desk.network, target, terms, first)


class _Closing:
    """From the first look at a network to its signed successor."""

    def __init__(
        self,
        desk: Desk,
        intent: Intent,
        first: Intent | None,
        inquiry: Inquiry,
        hands: Hands,
        force: bool,
    ) -> None:
        self._desk = desk
        self._intent = intent
        self._first = first
        self._inquiry = inquiry
        self._hands = hands
        self._force = force
        self._members = [each.allotment.member for each in desk.register.members]
        self._names = {member.card.key: member.card.name for member in self._members}
        self._ledger = Journal(desk, intent)

    async def run(self) -> Prospect | None:
        done = await (self._resume(self._first) if self._first else self._begin())
        if done:
            designer = self._desk.designers[-1]
            self._desk.commit(succession.sign(self._intent, done.result, self._ledger, designer))
        return done

    async def _begin(self) -> Prospect | None:
        await self._inquiry.take(self._ledger, self._members)
        self._require_no_successor()
        ahead = self._prospect()
        if not await self._inquiry.reaches_new_topics(size := ahead.result.largest_message()):
            raise ScripnetError(
                f"the broker passes no message of {size:,} bytes under a new network's id, as a "
                "successor needs. Let it take that size, and its access rules allow scripnet/#; "
                "nothing was closed"
            )
        _require_servers(ahead)
        if not (approval := await self._approval(ahead)):
            return None
        self._ledger.start()
        self._desk.begin(replace(self._intent, approval=approval))
        await self._hear(approval)
        if self._is_worse_than(approval):
            raise ScripnetError(
                f"less was heard after the closing than before it{self._silent(approval)}, so "
                "nothing was signed. Run `scripnet renew` again when they are back, or to see and "
                "approve the renewal without them"
            )
        self._require_reports(done := self._prospect(), self._force)
        return done

    async def _resume(self, first: Intent) -> Prospect | None:
        everyone = tuple(self._names)
        approval = first.approval or Approval(everyone, everyone, forced=False)
        self._ledger.resume()
        await self._hear(approval)
        done = self._prospect()
        if changed := self._intent != replace(first, approval=None):
            _require_servers(done)
        if not changed and not self._is_worse_than(approval):
            self._require_reports(done, self._force or approval.forced)
        elif renewed := await self._approval(done):
            self._desk.begin(replace(self._intent, approval=renewed))
        else:
            return None
        return done

    async def _hear(self, approval: Approval) -> None:
        """Close the network, and take the last accounts of those that have not given theirs."""
        for _ in range(ROUNDS):
            if unheard := [
                each for each in self._members if each.card.key not in self._ledger.heard
            ]:
                await self._inquiry.take(self._ledger, unheard, set(approval.heard))
                self._ledger.save()
            self._require_no_successor()
            if not self._is_worse_than(approval):
                return

    async def _approval(self, ahead: Prospect) -> Approval | None:
        self._require_reports(ahead, self._force)
        if not await self._hands.approve(ahead):
            return None
        heard, reliable = sorted(self._ledger.heard), sorted(self._ledger.reliable)
        return Approval(tuple(heard), tuple(reliable), self._force)

    def _is_worse_than(self, approval: Approval) -> bool:
        """A member's silence matters only to tokens that no quorum of witnesses has reported."""
        ledger, relied_on = self._ledger, set(approval.reliable)
        silent = not ledger.heard.issuperset(approval.heard)
        doubtful = (s for s in ledger.tokens if not ledger.has_quorum(s, ledger.reliable))
        return any(silent or ledger.has_quorum(serial, relied_on) for serial in doubtful)

    def _prospect(self) -> Prospect:
        desk, ledger, intent = self._desk, self._ledger, self._intent
        result = succession.reckon(intent, desk.register, ledger, desk.past)
        return Prospect(desk.network, self._names, set(ledger.heard), intent, result, self._first)

    def _require_no_successor(self) -> None:
        if self._inquiry.successor:
            raise ScripnetError(
                "this network has a successor already, so this folder is an old copy of the "
                "designer's. Use the copy that renewed it"
            )

    def _require_reports(self, prospect: Prospect, force: bool) -> None:
        if (unreported := prospect.result.unreported) and not force:
            state = "signed" if is_unfinished(self._desk.folder) else "closed"
            raise ScripnetError(
                f"nobody reported anything of {unreported:,} of {len(self._ledger.tokens):,} "
                f"tokens{self._silent()}, so nothing was {state}. Renew when more members are "
                "online, or give --force to hand each to its last known owner"
            )

    def _silent(self, approval: Approval | None = None) -> str:
        awaited = set(approval.heard if approval else self._names) - self._ledger.heard
        names = [name for key, name in self._names.items() if key in awaited]
        more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
        return f" (not heard: {', '.join(names[:NAMES_SHOWN])}{more})" if names else ""


def _require_servers(ahead: Prospect) -> None:
    result, threshold = ahead.result, ahead.intent.threshold
    if (tokens := sum(result.holdings)) >= result.peers * (threshold + 1):
        raise BadInput(
            f"those who stay hold {tokens / result.peers:.3g} tokens each, so with threshold "
            f"{threshold} nobody would serve. Give a higher one; nothing was "
            + ("signed" if ahead.resumed else "closed")
        )
