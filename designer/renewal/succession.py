"""From a closed network's ledger to its successor: who stays, with what, under which charter."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from scripnet.designer.members import register_order
from scripnet.protocol.allotments import allot
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import Intent, Register, Registered, Renewal, Seat
from scripnet.protocol.encoding import digest
from scripnet.protocol.errors import Invalid, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.renewal import Fate, Settlement, Succession, next_designer
from scripnet.protocol.tokens import check_token

PAID = 1024  # transfers in one settlement


@dataclass(frozen=True)
class Reckoning:
    """What a renewal comes to, before anything is signed. Members are named by their old keys."""

    seats: list[Seat]
    holdings: list[int]
    witnesses: list[Seat]
    committee: int
    fates: dict[bytes, Fate]
    kept: dict[bytes, list[int]]  # serials
    unsure: dict[int, tuple[int, bytes | None]]
    repaid: list[tuple[bytes, int]]
    disputed: int  # tokens that nobody gets, until a quorum of votes for one is shown
    dropped: int  # tokens of those who go, or will only witness
    added: int

    @property
    def peers(self) -> int:
        return sum(not seat.only for seat in self.seats)


def reckon(
    intent: Intent, register: Register, ledger: Ledger, past: Sequence[Renewal]
) -> Reckoning:
    seats = [seat for seat in intent.seats if seat.card.key not in ledger.cheats]
    if not any(not seat.only for seat in seats):
        raise ScripnetError("nobody would be left to trade: renew again with another roster")
    staying = {seat.former: seat for seat in seats if seat.former}
    fates: dict[bytes, Fate] = {}
    for key in (each.allotment.member.card.key for each in register.members):
        if key in staying:
            fates[key] = "stays" if staying[key].card.key == key else "replaced"
        else:
            fates[key] = "cheated" if key in ledger.cheats else "left"
    verdicts = {serial: ledger.verdict(serial) for serial in ledger.tokens}
    kept: dict[bytes, list[int]] = {key: [] for key in staying if not staying[key].only}
    for serial, verdict in verdicts.items():
        if verdict.owner in kept:
            kept[verdict.owner].append(serial)
    repaid = _make_good(ledger, past, [key for key in kept if fates[key] == "stays"])
    owed = Counter(repaid.values())
    holdings = [len(kept[s.former]) + owed[s.former] if s.former in kept else 0 for s in seats]
    disputed = sum(verdict.owner is None for verdict in verdicts.values())
    witnesses = _witnesses(intent, seats, ledger)
    return Reckoning(
        seats=seats,
        holdings=holdings,
        witnesses=witnesses,
        committee=min(intent.committee, len(witnesses)),
        fates=fates,
        kept=kept,
        unsure={serial: each[:2] for serial, each in verdicts.items() if not each.sure},
        repaid=list(repaid),
        disputed=disputed,
        dropped=len(verdicts) - disputed - sum(map(len, kept.values())),
        added=_top_up(holdings, seats, intent),
    )


def sign(intent: Intent, result: Reckoning, ledger: Ledger, designer: Identity) -> Renewal:
    old, heir = ledger.network, next_designer(designer)
    charter = Charter(
        designer=heir.key,
        ratio=intent.ratio,
        beta=intent.beta,
        rho=intent.rho,
        supply=sum(result.holdings) / result.peers,
        threshold=intent.threshold,
        witnesses=tuple(seat.card for seat in result.witnesses),
        committee=result.committee,
        bytes_per_token=old.charter.bytes_per_token,
    )
    network, serial, members = Network(heir.sign(b"", charter)), 0, {}
    for at in register_order(result.holdings, [seat.only for seat in result.seats]):
        seat, holding = result.seats[at], result.holdings[at]
        allotment = allot(network, heir, seat.card, serial, holding)
        members[seat.card.key] = Registered(allotment, seat.own_key, seat.only)
        serial += holding
    paid: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for transfer in ledger.payments():
        paid[transfer.payer].append(digest(transfer))

    def settlement(key: bytes, fate: Fate) -> Settlement:
        new = members.get(key)
        terms = tuple(result.kept.get(key, ())), tuple(paid[key][:PAID])
        place = (new.allotment, new.witness_only) if new else (None, False)
        return designer.sign(old.id, Settlement(key, fate, key in ledger.heard, *terms, *place))

    return Renewal(
        charter=old.charter,
        succession=designer.sign(old.id, Succession(network.charter)),
        settlements=tuple(settlement(key, fate) for key, fate in result.fates.items()),
        register=Register(tuple(members.values())),
        supply=intent.supply,
        unsure=result.unsure,
        repaid=tuple(result.repaid),
    )


def _make_good(
    ledger: Ledger, past: Sequence[Renewal], members: Sequence[bytes]
) -> dict[tuple[bytes, int], bytes]:
    """Who gets a token for each earlier serial that was settled on too little evidence."""
    networks = [Network(renewal.charter) for renewal in past]
    unsure = {it.id: (it, renewal.unsure) for it, renewal in zip(networks, past, strict=True)}
    settled = {place for renewal in past for place in renewal.repaid}
    best: dict[tuple[bytes, int], tuple[int, bytes]] = {}
    for member in members:
        for claim in ledger.overlooked.get(member, ()):
            token, place = claim.token, (claim.network, claim.token.serial)
            with suppress(KeyError, Invalid):
                network, verdicts = unsure[claim.network]
                hop, owner = best.get(place) or verdicts[token.serial]
                # At the same hop, votes outweigh a transfer that was completed without them.
                better = token.hop > hop or (token.hop == hop and owner not in (member, None))
                if better and place not in settled:
                    check_token(network, token)
                    best[place] = token.hop, member
    return {place: member for place, (_, member) in best.items()}


def _top_up(holdings: list[int], seats: Sequence[Seat], intent: Intent) -> int:
    """Add tokens, to the poorest first, up to the target. Gives how many."""
    poorest = [(holdings[at], at) for at, seat in enumerate(seats) if not seat.only]
    wanted = max(0, max(1, round(intent.supply * len(poorest))) - sum(holdings))
    heapq.heapify(poorest)
    for _ in range(wanted):
        holding, at = poorest[0]
        holdings[at] += 1
        heapq.heapreplace(poorest, (holding + 1, at))
    return wanted


def _witnesses(intent: Intent, seats: Sequence[Seat], ledger: Ledger) -> list[Seat]:
    """If too few are left, those who are online take the empty places first."""
    chosen = [seat for seat in seats if seat.witness]
    others = sorted((s for s in seats if not s.witness), key=lambda s: s.former not in ledger.heard)
    return chosen + others[: max(0, intent.committee - len(chosen))]
