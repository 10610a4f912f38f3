"""What the designer asks of a renewal, checked against the network before anything is closed."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from msgspec import structs

from scripnet.designer.members import NewMember, Taken, enrol
from scripnet.designer.model.environment import require_threshold
from scripnet.designer.roster import report
from scripnet.designer.search.terms import Terms
from scripnet.designer.tables import tidy
from scripnet.protocol import limits
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Intent, Register, Registered, Seat
from scripnet.protocol.errors import BadInput
from scripnet.protocol.names import folded


@dataclass(frozen=True)
class RequestedChanges:
    """The changes that the designer asks for. Whatever is not given stays as it is."""

    members: Sequence[NewMember] | None = None
    witnesses: Sequence[str] | None = None
    committee: int | None = None
    threshold: int | None = None
    supply: float | None = None
    remove: Sequence[str] = ()  # the names of members that leave, even if `members` lists them
    withdraw: bool = False


def on_top_of(first: Intent, changes: RequestedChanges) -> RequestedChanges:
    """Combine the changes of a second run with the intent of the unfinished first run.

    Whatever the second run leaves out stays as the first run asked.
    """
    seats = {folded(seat.card.name): seat for seat in first.seats}
    members = []
    for member in changes.members or [NewMember(seat.card.name) for seat in first.seats]:
        seat = seats.get(folded(member.name))
        if seat and not member.keys and not seat.seed:
            member = member._replace(keys=PublicKeys(seat.card.key, seat.card.seal))
        members.append(member)
    return replace(changes, members=members, withdraw=changes.withdraw or first.withdraw)


def seats_for(
    changes: RequestedChanges, network: Network, register: Register, first: Intent | None = None
) -> list[Seat]:
    """The successor's members, each matched with the old member that it continues, if any.

    A name with no card keeps its key, a name with a new card gets that key, and a member whose name
    is left out leaves.
    """
    known = {folded(each.allotment.member.card.name): each for each in register.members}
    owners = {each.allotment.member.card.key: name for name, each in known.items()}
    members = changes.members or [NewMember(e.allotment.member.card.name) for e in register.members]
    asked = {folded(seat.card.name): seat for seat in first.seats} if first else {}
    taken, faults, seats = Taken(), [], []
    for member in members:
        old = known.get(folded(member.name))
        if old is None and member.keys and member.keys.key in owners:  # the same key, renamed
            old = known[owners[member.keys.key]]
        seat = _seat(member, old, changes, network)
        if before := asked.get(folded(member.name)):
            if before.seed and seat.seed:
                seat = structs.replace(seat, card=before.card, seed=before.seed)
            if changes.witnesses is None:
                seat = structs.replace(seat, witness=before.witness, only=before.only)
        seats.append(seat)
        found = taken.claim(member._replace(keys=PublicKeys(seat.card.key, seat.card.seal)))
        if seat.card.key in owners and seat.card.key != seat.former:
            found.append(f"the card of {member.name!r} is another member's")
        faults += [f"line {member.line}: {fault}" if member.line else fault for fault in found]
    if len(formers := [seat.former for seat in seats if seat.former]) > len(set(formers)):
        faults.append("two lines stand for one member, by its name and by its card")
    cards = [each.allotment.member.card for each in register.members]
    names = {folded(card.name): card.name for card in (*cards, *(s.card for s in asked.values()))}
    leaving = {folded(tidy(name)): name for name in changes.remove}
    faults += [_no_such_member(given, names) for it, given in leaving.items() if it not in names]
    if faults:
        raise BadInput(report("nothing was signed" if first else "nothing was closed", faults))
    seats = [
        seat
        for seat in seats
        if leaving.keys().isdisjoint([folded(seat.card.name), owners.get(seat.former or b"")])
    ]
    if sum(not seat.only for seat in seats) < 2:
        raise BadInput("a network needs at least two members that trade; nothing was closed")
    return seats


def _no_such_member(given: str, names: Mapping[str, str]) -> str:
    """The fault for an unknown name. `names` maps folded names to the members' own spelling."""
    near = difflib.get_close_matches(folded(given), names, 1)
    hint = f". Did you mean {names[near[0]]!r}?" if near else ""
    return f"--remove names {given[:80]!r}, but no member has that name{hint}"


def make_intent(
    changes: RequestedChanges,
    seats: list[Seat],
    network: Network,
    target: float,
    terms: Terms | None,
    first: Intent | None = None,
) -> Intent:
    """Check the changes, and settle the successor's rules.

    `terms` is the protocol that was designed or named for the new membership, if any.

    `first` is the intent of an unfinished renewal, which then stands in for the charter.
    """
    old, peers = first or network.charter, sum(not seat.only for seat in seats)
    pool = sum(seat.witness for seat in seats)
    if changes.witnesses is not None and not pool:
        raise BadInput(
            "the roster marks nobody as a witness: write yes for some, or drop the column"
        )
    if pool > limits.POOL:
        raise BadInput(f"a network has at most {limits.POOL} witnesses, not {pool:,}")
    most = min(pool if changes.witnesses is not None else len(seats), limits.COMMITTEE)
    committee = min(old.committee, most) if changes.committee is None else changes.committee
    if not 1 <= committee <= most:
        raise BadInput(f"a committee of {committee} is not possible: it must be 1 to {most} here")
    supply, threshold = changes.supply, changes.threshold
    if terms:
        supply, threshold = terms.tokens / peers, terms.threshold
    require_threshold(threshold := old.threshold if threshold is None else threshold)
    supply = target if supply is None else supply
    if not 0 < supply < threshold + 1:
        raise BadInput(
            f"with threshold {threshold} the supply must be above 0 and below {threshold + 1}, "
            f"not {supply:g}"
        )
    known = terms.environment if terms else None
    return Intent(
        network=network.id,
        seats=tuple(seats),
        ratio=float(known.ratio) if known else old.ratio,
        beta=float(known.beta) if known else old.beta,
        rho=float(known.rho) if known else old.rho,
        supply=supply,
        threshold=threshold,
        committee=committee,
        withdraw=changes.withdraw,
        design=(terms.design if terms else None) or (first.design if first else None),
    )


def _seat(
    member: NewMember, old: Registered | None, changes: RequestedChanges, network: Network
) -> Seat:
    former = old.allotment.member.card if old else None
    keys = member.keys or (PublicKeys(former.key, former.seal) if former else None)
    card, seed = enrol(member._replace(keys=keys))
    if changes.witnesses is None:
        witness = former is not None and former.key in network.witnesses
        only = old is not None and old.witness_only
    else:
        witness, only = member.witness, member.only
    same = old is not None and former is not None and former.key == card.key
    own_key = old.own_key if old and same else seed is None
    return Seat(card, former.key if former else None, own_key, witness, only, seed)
