"""A renewal in words: what it would do, and what it did."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from scripnet.cli.telling.output import NAMES_SHOWN, count

if TYPE_CHECKING:
    from scripnet.designer.renewal.renewing import Outcome, Prospect

FATES = {"left": "Leaving", "cheated": "Dropped for proven fraud", "replaced": "With a new key"}


def foresee(ahead: Prospect) -> Iterator[str]:
    old, result, names = ahead.network.charter, ahead.result, ahead.names
    if ahead.resumed:
        yield "An earlier `scripnet renew` closed this network. Finishing that renewal."
    away = [name for key, name in names.items() if key not in ahead.online]
    yield f"Online: {len(ahead.online):,} of {count(len(names), 'member')}."
    if away:
        yield f"Away, or running release 1: {_listed(away)}."
    for fate, heading in FATES.items():
        if those := [names[key] for key, its in result.fates.items() if its == fate]:
            yield f"{heading}: {_listed(those)}."
    if joining := [seat.card.name for seat in result.seats if not seat.former]:
        yield f"Joining: {_listed(joining)}."
    yield f"Witnesses would be: {_listed(seat.card.name for seat in result.witnesses)}."
    if absent := [s.card.name for s in result.witnesses if s.card.key not in ahead.online]:
        yield f"Warning: these witnesses are not online now: {_listed(absent)}."
    if result.committee < 4:
        yield "Warning: with fewer than four witnesses, tokens are safe only if none cheats."
    yield (
        f"Committee {old.committee} -> {result.committee}, "
        f"threshold {old.threshold} -> {ahead.intent.threshold}, "
        f"tokens a peer {old.supply:.3g} -> {sum(result.holdings) / result.peers:.3g}."
    )
    yield from _tokens(ahead)


def report(outcome: Outcome) -> Iterator[str]:
    found = to_json(outcome)
    members, tokens = len(outcome.renewal.register.members), outcome.renewal.register.issued
    if not outcome.done:
        yield "An earlier `scripnet renew` had signed this successor; new options went unused."
    yield f"\nRenewed: {count(members, 'member')} and {count(tokens, 'token')}."
    if outcome.done:
        yield from _tokens(outcome.done)
    yield f"The founding id still names the community: {found['founding']}"
    yield "Running nodes follow now, and the others when they start. A member with a new key runs:"
    yield f"  scripnet join HOME {found['founding']} --broker URL"


def to_json(outcome: Outcome) -> dict[str, object]:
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
        **{fate: sum(each.fate == fate for each in renewal.settlements) for fate in FATES},
    }


def _tokens(prospect: Prospect) -> Iterator[str]:
    result, intent = prospect.result, prospect.intent
    kept = sum(map(len, result.kept.values()))
    yield (
        f"Tokens: {kept:,} kept, {result.dropped:,} dropped with those who go, "
        f"{len(result.repaid):,} made good, {result.added:,} added to the poorest."
    )
    if guessed := len(result.unsure) - result.disputed:
        yield (
            f"Settled on the best evidence, as too few witnesses reported: "
            f"{count(guessed, 'token')}. A member who shows better is made good next time."
        )
    if result.disputed:
        yield f"Signed over twice, and so held back until shown: {count(result.disputed, 'token')}."
    if sum(result.holdings) > max(1, round(intent.supply * result.peers)):
        supply = sum(result.holdings) / result.peers
        yield (
            f"Warning: none is taken from a member who stays, so the supply is {supply:.3g} a "
            f"peer, above the target of {intent.supply:.3g}. {_suited(prospect, supply)}"
        )


def _suited(prospect: Prospect, supply: float) -> str:
    from scripnet.designer import Environment
    from scripnet.designer.model.supply import BeyondLimit, equilibria

    intent = prospect.intent
    if intent.ratio is not None and intent.beta is not None:
        with suppress(BeyondLimit):
            found = equilibria(Environment(intent.ratio, intent.beta, intent.rho), supply, False)
            if not found:
                return "No threshold is an equilibrium for it: admit members to thin it out."
            return f"Threshold {found[-1].threshold} suits it: that is its best equilibrium."
    same = math.ceil(supply * (intent.threshold + 1) / intent.supply) - 1
    return f"Threshold {same} suits it: that keeps supply and ceiling in proportion."


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
