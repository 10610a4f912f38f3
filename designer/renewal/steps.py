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

from scripnet.designer.choosing.whole_tokens import Terms
from scripnet.designer.designer_folder import DesignerFolder, at_desk
from scripnet.designer.renewal import successor_network
from scripnet.designer.renewal.requested_changes import (
    RequestedChanges,
    intend,
    on_top_of,
    seats_for,
)
from scripnet.designer.renewal.saved_ledger import SavedLedger
from scripnet.designer.renewal.successor_network import SuccessorPlan
from scripnet.protocol.charter import Network, Pass
from scripnet.protocol.documents import RENEWING_FILE, Approval, Intent, Renewal
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger

ROUNDS = 3  # of asking those who have fallen silent, before the designer is told
NAMES_SHOWN = 10


class AccountSource(Protocol):
    successor: Network | None

    async def take(
        self, ledger: Ledger, members: Sequence[Pass], awaited: Collection[bytes] | None = None
    ) -> None: ...

    async def reaches_new_topics(self, size: int) -> bool: ...

    async def announce(self, packets: Mapping[str, bytes]) -> None: ...


@dataclass(frozen=True)
class RenewalPreview:
    """A renewal as it would be, or was."""

    network: Network
    names: dict[bytes, str]  # the old members'
    online: set[bytes]
    intent: Intent
    result: SuccessorPlan
    first: Intent | None  # of the run that closed the network, if this is a later one

    @property
    def resumed(self) -> bool:
        return self.first is not None


@dataclass(frozen=True)
class RenewalHooks:
    """What a renewal needs from outside the designer's folder."""

    connect: Callable[[Network, Identity], AbstractAsyncContextManager[AccountSource]]
    approve: Callable[[RenewalPreview], Awaitable[bool]]
    publish: Callable[[], Awaitable[None]]  # once the successor is announced, to have it kept
    terms: Callable[[int], Terms] | None = None  # for so many peers


@dataclass(frozen=True)
class RenewalResult:
    founding: bytes
    renewal: Renewal
    done: RenewalPreview | None  # None if only the announcing was left to do


def is_unfinished(path: str | os.PathLike[str]) -> bool:
    return Path(path, RENEWING_FILE).exists()


async def renew(
    path: str | os.PathLike[str],
    changes: RequestedChanges,
    hooks: RenewalHooks,
    *,
    force: bool = False,
) -> RenewalResult | None:
    """None if it was not approved. `force` settles even tokens of which nothing was reported."""
    with at_desk(Path(path)) as designer_folder:
        first, done = designer_folder.intent(), None
        if (
            first
            and designer_folder.past
            and first.network == Network(designer_folder.past[-1].charter).id
        ):
            network, designer, intent = (
                Network(designer_folder.past[-1].charter),
                designer_folder.designers[-2],
                first,
            )
            if (
                fitted := successor_network.deliverable(designer_folder.past[-1], designer)
            ) != designer_folder.past[-1]:
                designer_folder.amend(fitted)
        else:
            network, designer = designer_folder.network, designer_folder.designers[-1]
            intent = _intent(designer_folder, changes, hooks, first)
        async with hooks.connect(network, designer) as inquiry:
            if network is designer_folder.network:
                done = await _Closing(designer_folder, intent, first, inquiry, hooks, force).run()
                if done is None:
                    return None
            designer_folder.apply(intent)
            await inquiry.announce(designer_folder.past[-1].packets())
            await hooks.publish()
        designer_folder.finish()
        return RenewalResult(
            Network(designer_folder.past[0].charter).id, designer_folder.past[-1], done
        )


def _intent(
    designer_folder: DesignerFolder,
    changes: RequestedChanges,
    hooks: RenewalHooks,
    first: Intent | None,
) -> Intent:
    target = (
        designer_folder.past[-1].supply
        if designer_folder.past
        else designer_folder.network.charter.supply
    )
    if first:
        changes, target = on_top_of(first, changes), first.supply
    seats = seats_for(changes, designer_folder.network, designer_folder.register, first)
    designer_folder.require_room(seats)
    terms = hooks.terms(sum(not seat.only for seat in seats)) if hooks.terms else None
    return intend(changes, seats, designer_folder.network, target, terms, first)


class _Closing:
    """From the first look at a network to its signed successor."""

    def __init__(
        self,
        designer_folder: DesignerFolder,
        intent: Intent,
        first: Intent | None,
        inquiry: AccountSource,
        hooks: RenewalHooks,
        force: bool,
    ) -> None:
        self._designer_folder = designer_folder
        self._intent = intent
        self._first = first
        self._inquiry = inquiry
        self._hooks = hooks
        self._force = force
        self._members = [each.allotment.member for each in designer_folder.register.members]
        self._names = {member.card.key: member.card.name for member in self._members}
        self._ledger = SavedLedger(designer_folder, intent)

    async def run(self) -> RenewalPreview | None:
        done = await (self._resume(self._first) if self._first else self._begin())
        if done:
            designer = self._designer_folder.designers[-1]
            self._designer_folder.commit(
                successor_network.sign(self._intent, done.result, self._ledger, designer)
            )
        return done

    async def _begin(self) -> RenewalPreview | None:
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
        self._designer_folder.begin(replace(self._intent, approval=approval))
        await self._hear(approval)
        if self._is_worse_than(approval):
            raise ScripnetError(
                f"less was heard after the closing than before it{self._silent(approval)}, so "
                "nothing was signed. Run `scripnet renew` again when they are back, or to see and "
                "approve the renewal without them"
            )
        self._require_reports(done := self._prospect(), self._force)
        return done

    async def _resume(self, first: Intent) -> RenewalPreview | None:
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
            self._designer_folder.begin(replace(self._intent, approval=renewed))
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

    async def _approval(self, ahead: RenewalPreview) -> Approval | None:
        self._require_reports(ahead, self._force)
        if not await self._hooks.approve(ahead):
            return None
        heard, reliable = sorted(self._ledger.heard), sorted(self._ledger.reliable)
        return Approval(tuple(heard), tuple(reliable), self._force)

    def _is_worse_than(self, approval: Approval) -> bool:
        """A member's silence matters only to tokens that no quorum of witnesses has reported."""
        ledger, relied_on = self._ledger, set(approval.reliable)
        silent = not ledger.heard.issuperset(approval.heard)
        doubtful = (s for s in ledger.tokens if not ledger.has_quorum(s, ledger.reliable))
        return any(silent or ledger.has_quorum(serial, relied_on) for serial in doubtful)

    def _prospect(self) -> RenewalPreview:
        designer_folder, ledger, intent = self._designer_folder, self._ledger, self._intent
        result = successor_network.reckon(
            intent, designer_folder.register, ledger, designer_folder.past
        )
        return RenewalPreview(
            designer_folder.network, self._names, set(ledger.heard), intent, result, self._first
        )

    def _require_no_successor(self) -> None:
        if self._inquiry.successor:
            raise ScripnetError(
                "this network has a successor already, so this folder is an old copy of the "
                "designer's. Use the copy that renewed it"
            )

    def _require_reports(self, prospect: RenewalPreview, force: bool) -> None:
        if (unreported := prospect.result.unreported) and not force:
            state = "signed" if is_unfinished(self._designer_folder.folder) else "closed"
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


def _require_servers(ahead: RenewalPreview) -> None:
    result, threshold = ahead.result, ahead.intent.threshold
    if (tokens := sum(result.holdings)) >= result.peers * (threshold + 1):
        raise BadInput(
            f"those who stay hold {tokens / result.peers:.3g} tokens each, so with threshold "
            f"{threshold} nobody would serve. Give a higher one; nothing was "
            + ("signed" if ahead.resumed else "closed")
        )
