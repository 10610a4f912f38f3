"""A renewal in words: what it would do, and what it did."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from scripnet.cli.terminal import count, listed

if TYPE_CHECKING:
    from scripnet.designer.renewal.steps import RenewalPreview, RenewalResult
    from scripnet.protocol.documents import Intent

FATES = {"left": "Leaving", "cheated": "Dropped for proven fraud", "replaced": "With a new key"}


def foresee(preview: RenewalPreview) -> Iterator[str]:
    from scripnet.designer.assumptions import cliff_warning

    old, result, names = preview.network.charter, preview.result, preview.names
    if preview.first:
        yield "An earlier `scripnet renew` closed this network. Finishing that renewal."
        if changes := list(_changes(preview.first, preview.intent)):
            yield f"In place of what it was asked: {'; '.join(changes)}."
    away = [name for key, name in names.items() if key not in preview.online]
    yield f"Online: {len(preview.online):,} of {count(len(names), 'member')}."
    if away:
        yield f"Away, or running release 1: {listed(away)}."
    for fate, heading in FATES.items():
        if those := [names[key] for key, its in result.fates.items() if its == fate]:
            yield f"{heading}: {listed(those)}."
    seats = preview.intent.seats
    if barred := [
        s.card.name
        for s in seats
        if s.former != s.card.key and result.fates.get(s.former or b"") == "cheated"
    ]:
        yield f"The fraud was signed with the old key, so no new card is taken: {listed(barred)}."
    if joining := [seat.card.name for seat in result.seats if not seat.former]:
        yield f"Joining: {listed(joining)}."
    yield f"Witnesses would be: {listed(seat.card.name for seat in result.witnesses)}."
    if absent := [s.card.name for s in result.witnesses if s.card.key not in preview.online]:
        yield f"Warning: these witnesses are not online now: {listed(absent)}."
    if result.committee < 4:
        yield "Warning: with fewer than four witnesses, tokens are safe only if none cheats."
    yield (
        f"Committee {old.committee} -> {result.committee}, "
        f"threshold {old.threshold} -> {preview.intent.threshold}, "
        f"tokens a peer {old.supply:.3g} -> {sum(result.holdings) / result.peers:.3g}."
    )
    yield from _tokens(preview, "Would give up")
    supply = sum(result.holdings) / result.peers
    if preview.design and (warning := cliff_warning(preview.design, supply)):
        yield f"Warning: {warning} Only `renew --withdraw` takes tokens back."


def report(outcome: RenewalResult) -> Iterator[str]:
    found = to_json(outcome)
    members, tokens = len(outcome.renewal.register.members), outcome.renewal.register.issued
    yield f"\nRenewed: {count(members, 'member')} and {count(tokens, 'token')}."
    if outcome.done:
        yield from _tokens(outcome.done, "Gave up")
    yield f"The founding id still names the community: {found['founding']}"
    yield "Running nodes follow now, and the others when they start. A member with a new key runs:"
    yield f"  scripnet join HOME {found['founding']} --broker URL"


def to_json(outcome: RenewalResult) -> dict[str, object]:
    from scripnet.protocol.charter import Network

    renewal = outcome.renewal
    charter, members = renewal.succession.charter, renewal.register.members
    return {
        "founding": outcome.founding.hex(),
        "network": Network(charter).id.hex(),
        "peers": sum(not member.witness_only for member in members),
        "tokens": renewal.register.issued,
        "threshold": charter.threshold,
        "committee": charter.committee,
        "witnesses": len(charter.witnesses),
        "unsure": len(renewal.unsure),
        "repaid": len(renewal.repaid),
        "taken_back": sum(tokens for _, tokens in renewal.taken_back),
        "withdrawn": sum(tokens for _, tokens in renewal.withdrawn),
        "disputed": sum(owner is None for _, owner in renewal.unsure.values()),
        **{fate: sum(each.fate == fate for each in renewal.settlements) for fate in FATES},
    }


def _changes(first: Intent, second: Intent) -> Iterator[str]:
    for term in ("threshold", "supply", "committee", "ratio", "beta", "rho"):
        if (was := getattr(first, term)) != (now := getattr(second, term)):
            yield f"{term} {now:g}" + ("" if was is None else f", not {was:g}")
    if second.withdraw and not first.withdraw:
        yield "tokens above the supply are withdrawn"
    before, after = ({seat.former for seat in it.seats} | {None} for it in (first, second))
    if back := [seat for seat in second.seats if seat.former not in before]:
        yield f"no longer leaving: {listed(seat.card.name for seat in back)}"
    if gone := [seat for seat in first.seats if seat.former not in after]:
        yield f"leaving too: {listed(seat.card.name for seat in gone)}"
    if differing := (set(first.seats) ^ set(second.seats)) - {*back, *gone}:
        yield f"the roster's lines for {listed(sorted({seat.card.name for seat in differing}))}"


def _tokens(preview: RenewalPreview, give_up: str) -> Iterator[str]:
    result, intent = preview.result, preview.intent
    kept = sum(map(len, result.kept.values()))
    yield (
        f"Tokens: {kept:,} kept, {result.dropped:,} dropped with those who go, "
        f"{len(result.repaid):,} made good, {result.added:,} added to the poorest."
    )
    if withdrawn := result.withdrawn:
        total = count(withdrawn.total(), "token")
        yield f"Withdrawn, in proportion to holdings: {total}. {give_up}:"
        for seat, left in zip(result.seats, result.holdings, strict=True):
            if lost := withdrawn[seat.former or b""]:
                yield f"  {seat.card.name}: {lost:,} of {lost + left:,}"
        if len(result.unsure) > result.disputed:
            yield (
                "Warning: too few witnesses reported, and a later correction moves whole tokens. "
                "So a member may lose more than its share, and another escape. Wait for them."
            )
    elif intent.withdraw and result.withheld:
        yield "Nothing is withdrawn from the tokens that can be spent."
    elif intent.withdraw:
        yield f"Nothing is withdrawn: the supply is not above its target of {intent.supply:.3g}."
    if taken := result.taken_back:
        whose = listed(preview.names[key] for key in taken)
        yield f"Taken back, as spent before: {count(taken.total(), 'token')}, from {whose}."
    if debts := result.debts:
        whose = listed(preview.names[key] for key in debts)
        yield f"To be taken back at a later renewal: {count(debts.total(), 'token')}, from {whose}."
    if guessed := len(result.unsure) - result.disputed:
        yield (
            f"Settled on the best evidence, as too few witnesses reported: "
            f"{count(guessed, 'token')}. A member who shows better is made good next time."
        )
    if result.unreported:
        yield f"Warning: nobody reported anything of {count(result.unreported, 'token')}."
    if result.disputed:
        yield f"Signed over twice, and so held back until shown: {count(result.disputed, 'token')}."
    if result.withheld:
        yield (
            f"The supply counts {count(result.withheld, 'token')} withheld now or earlier, until "
            "the members who signed twice leave."
        )
    for name, extra in result.beyond_a_message(preview.network).items():
        yield (
            f"Warning: {name} holds more than one message carries. {count(extra, 'token')} stay "
            "its own, but reach its wallet only at a later renewal, when it holds fewer."
        )
    if sum(result.holdings) > max(1, round(intent.supply * result.peers)):
        supply = sum(result.holdings) / result.peers
        yield (
            f"Warning: without --withdraw none is taken from a member who stays, so the supply is "
            f"{supply:.3g} a peer, above the target of {intent.supply:.3g}. "
            + _suited(preview, supply)
        )


def _suited(preview: RenewalPreview, supply: float) -> str:
    from scripnet.designer import Environment
    from scripnet.designer.model.equilibria import BeyondLimit, equilibria

    intent = preview.intent
    if intent.ratio is not None and intent.beta is not None:
        with suppress(BeyondLimit):
            found = equilibria(Environment(intent.ratio, intent.beta, intent.rho), supply, False)
            if not found:
                return "No threshold is an equilibrium for it: withdraw tokens, or admit members."
            return f"Threshold {found[-1].threshold} suits it: that is its best equilibrium."
    same = math.ceil(supply * (intent.threshold + 1) / intent.supply) - 1
    return f"Threshold {same} suits it: that keeps supply and ceiling in proportion."
