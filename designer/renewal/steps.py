"""Renews a network, in steps that survive being killed at any point.

The intent is written to disk before anything is closed, and the signed successor before any of it
is published. A later run finds whichever exists and continues from there, so a charter never gets
two successors. The members' accounts are saved as they arrive, and so is the list of those who had
been heard when the designer approved.
"""

import os
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from scripnet.designer.assumptions import remembered
from scripnet.designer.folder import DesignerFolder, locked_folder
from scripnet.designer.renewal import successor
from scripnet.designer.renewal.accounts import SavedLedger
from scripnet.designer.renewal.changes import RequestedChanges, make_intent, on_top_of, seats_for
from scripnet.designer.renewal.successor import SuccessorPlan
from scripnet.designer.search.terms import Terms
from scripnet.protocol.charter import Network, Pass
from scripnet.protocol.documents import RENEWING_FILE, Approval, Design, Intent, Renewal
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.names import first_few

ROUNDS = 3  # the most times that a silent member is asked for its final account in one run


class AccountSource(Protocol):
    successor: Network | None

    async def take(
        self, ledger: Ledger, members: Sequence[Pass], awaited: Collection[bytes] | None = None
    ) -> None: ...

    async def reaches_new_topics(self, size: int) -> bool: ...

    async def announce(self, packets: Mapping[str, bytes]) -> None: ...


@dataclass(frozen=True)
class RenewalPreview:
    """What a renewal would come to, shown for approval, or what it came to once signed."""

    network: Network
    names: dict[bytes, str]  # the old members' names, by key
    online: set[bytes]
    intent: Intent
    result: SuccessorPlan
    first: Intent | None  # the intent of the run that closed the network, if this run resumes it
    design: Design | None  # the numbers by which the successor's supply is to be judged

    @property
    def resumed(self) -> bool:
        return self.first is not None


@dataclass(frozen=True)
class RenewalHooks:
    """What a renewal needs from outside the designer's folder."""

    connect: Callable[[Network, Identity], AbstractAsyncContextManager[AccountSource]]
    approve: Callable[[RenewalPreview], Awaitable[bool]]
    publish: Callable[[], Awaitable[None]]  # called after announcing, to have the successor stored
    terms: Callable[[int], Terms] | None = None  # gives the protocol for a number of peers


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
    """Renew the network in the folder `path`. Returns None if the designer did not approve.

    With `force`, even tokens of which nothing was reported are settled.
    """
    with locked_folder(Path(path)) as designer_folder:
        first, done = designer_folder.intent(), None
        last = designer_folder.past[-1] if designer_folder.past else None
        if first and last and first.network == Network(last.charter).id:
            # An earlier run signed the successor, so only announcing it is left.
            network, designer, intent = Network(last.charter), designer_folder.designers[-2], first
            if (fitted := successor.deliverable(last, designer)) != last:
                designer_folder.amend(fitted)
        else:
            network, designer = designer_folder.network, designer_folder.designers[-1]
            intent = _intent(designer_folder, changes, hooks, first)
        async with hooks.connect(network, designer) as accounts:
            if network is designer_folder.network:
                done = await _Closing(designer_folder, intent, first, accounts, hooks, force).run()
                if done is None:
                    return None
            designer_folder.apply(intent)
            await accounts.announce(designer_folder.past[-1].packets())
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
    return make_intent(changes, seats, designer_folder.network, target, terms, first)


class _Closing:
    """Takes the members' accounts, gets approval, closes the network and signs its successor."""

    def __init__(
        self,
        designer_folder: DesignerFolder,
        intent: Intent,
        first: Intent | None,
        accounts: AccountSource,
        hooks: RenewalHooks,
        force: bool,
    ) -> None:
        self._designer_folder = designer_folder
        self._intent = intent
        self._first = first
        self._accounts = accounts
        self._hooks = hooks
        self._force = force
        self._members = [each.allotment.member for each in designer_folder.register.members]
        self._names = {member.card.key: member.card.name for member in self._members}
        self._ledger = SavedLedger(designer_folder, intent)
        self._design = remembered(designer_folder.folder, intent)

    async def run(self) -> RenewalPreview | None:
        done = await (self._resume(self._first) if self._first else self._begin())
        if done:
            designer = self._designer_folder.designers[-1]
            self._designer_folder.commit(
                successor.sign(self._intent, done.result, self._ledger, designer)
            )
        return done

    async def _begin(self) -> RenewalPreview | None:
        await self._accounts.take(self._ledger, self._members)
        self._require_no_successor()
        preview = self._preview()
        if not await self._accounts.reaches_new_topics(size := preview.result.largest_message()):
            raise ScripnetError(
                f"the broker passes no message of {size:,} bytes under a new network's id, as a "
                "successor needs. Let it take that size, and its access rules allow scripnet/#; "
                "nothing was closed"
            )
        _require_servers(preview)
        if not (approval := await self._approval(preview)):
            return None
        self._ledger.start()
        self._designer_folder.begin(replace(self._intent, approval=approval))
        await self._take_final_accounts(approval)
        if self._is_worse_than(approval):
            raise ScripnetError(
                f"less was heard after the closing than before it{self._silent(approval)}, so "
                "nothing was signed. Run `scripnet renew` again when they are back, or to see and "
                "approve the renewal without them"
            )
        self._require_reports(done := self._preview(), self._force)
        return done

    async def _resume(self, first: Intent) -> RenewalPreview | None:
        everyone = tuple(self._names)
        approval = first.approval or Approval(everyone, everyone, forced=False)
        self._ledger.resume()
        await self._take_final_accounts(approval)
        done = self._preview()
        if changed := self._intent != replace(first, approval=None):
            _require_servers(done)
        if not changed and not self._is_worse_than(approval):
            self._require_reports(done, self._force or approval.forced)
        elif renewed := await self._approval(done):
            self._designer_folder.begin(replace(self._intent, approval=renewed))
        else:
            return None
        return done

    async def _take_final_accounts(self, approval: Approval) -> None:
        """Close the network, and take the last accounts of those that have not given theirs."""
        for _ in range(ROUNDS):
            if unheard := [
                each for each in self._members if each.card.key not in self._ledger.heard
            ]:
                await self._accounts.take(self._ledger, unheard, set(approval.heard))
                self._ledger.save()
            self._require_no_successor()
            if not self._is_worse_than(approval):
                return

    async def _approval(self, preview: RenewalPreview) -> Approval | None:
        self._require_reports(preview, self._force)
        if not await self._hooks.approve(preview):
            return None
        heard, reliable = sorted(self._ledger.heard), sorted(self._ledger.reliable)
        return Approval(tuple(heard), tuple(reliable), self._force)

    def _is_worse_than(self, approval: Approval) -> bool:
        """Whether less is known now than when the designer approved.

        A member's silence matters only to tokens that no quorum of witnesses has reported.
        """
        ledger, relied_on = self._ledger, set(approval.reliable)
        silent = not ledger.heard.issuperset(approval.heard)
        doubtful = (s for s in ledger.tokens if not ledger.has_quorum(s, ledger.reliable))
        return any(silent or ledger.has_quorum(serial, relied_on) for serial in doubtful)

    def _preview(self) -> RenewalPreview:
        designer_folder, ledger, intent = self._designer_folder, self._ledger, self._intent
        result = successor.plan_successor(
            intent, designer_folder.register, ledger, designer_folder.past
        )
        network, heard = designer_folder.network, set(ledger.heard)
        return RenewalPreview(
            network, self._names, heard, intent, result, self._first, self._design
        )

    def _require_no_successor(self) -> None:
        if self._accounts.successor:
            raise ScripnetError(
                "this network has a successor already, so this folder is an old copy of the "
                "designer's. Use the copy that renewed it"
            )

    def _require_reports(self, preview: RenewalPreview, force: bool) -> None:
        if (unreported := preview.result.unreported) and not force:
            state = "signed" if is_unfinished(self._designer_folder.folder) else "closed"
            raise ScripnetError(
                f"nobody reported anything of {unreported:,} of {len(self._ledger.tokens):,} "
                f"tokens{self._silent()}, so nothing was {state}. Renew when more members are "
                "online, or give --force to hand each to its last known owner"
            )

    def _silent(self, approval: Approval | None = None) -> str:
        awaited = set(approval.heard if approval else self._names) - self._ledger.heard
        names = [name for key, name in self._names.items() if key in awaited]
        return f" (not heard: {first_few(names)})" if names else ""


def _require_servers(preview: RenewalPreview) -> None:
    result, threshold = preview.result, preview.intent.threshold
    if (tokens := sum(result.holdings)) >= result.peers * (threshold + 1):
        raise BadInput(
            f"those who stay hold {tokens / result.peers:.3g} tokens each, so with threshold "
            f"{threshold} nobody would serve. Give a higher one, or --withdraw; nothing was "
            + ("signed" if preview.resumed else "closed")
        )
