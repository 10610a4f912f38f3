"""Works out a closed network's successor from its ledger, and signs it."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from scripnet.designer.members import register_order
from scripnet.designer.renewal.corrections import Awards
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import Intent, Register, Registered, Renewal, Seat
from scripnet.protocol.encoding import digest, encode
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.limits import PACKET
from scripnet.protocol.renewal import Fate, Overlooked, Settlement, Succession, next_designer
from scripnet.protocol.tokens import allot

PAID = 1024  # the most payments that one settlement lists
# The bytes that a settlement takes for a token's signature, a kept serial number and a payment.
MINT, SERIAL, PAYMENT = 66, 5, 34
FIXED = 1024  # the most bytes that the rest of a settlement or a charter takes
CARD = 140  # the most bytes that a witness takes in a charter


@dataclass(frozen=True)
class SuccessorPlan:
    """What a renewal comes to, before anything is signed. Members are named by their old keys."""

    seats: list[Seat]
    holdings: list[int]
    witnesses: list[Seat]
    committee: int
    fates: dict[bytes, Fate]
    kept: dict[bytes, list[int]]  # the serial numbers of the old tokens that each member keeps
    unsure: dict[int, tuple[int, bytes | None]]
    # For each unsure token that is withheld or moved with no votes, its payer.
    payers: dict[int, bytes]
    unreported: int  # tokens of which nobody said anything
    paid: dict[bytes, list[bytes]]  # the digests of the transfers that count
    upheld: list[Overlooked]
    repaid: list[tuple[bytes, int]]
    taken_back: Counter[bytes]  # tokens taken from those who had been given them wrongly
    debts: Counter[bytes]  # tokens still owed by those who hold too few to give back
    disputed: int  # tokens that nobody gets, until a quorum of votes for one is shown
    withheld: int  # the disputed tokens, and those that earlier renewals still withhold
    dropped: int  # tokens of those who go, or will only witness
    added: int
    withdrawn: Counter[bytes]  # tokens given up so as to bring the supply down to its target

    @property
    def peers(self) -> int:
        return sum(not seat.only for seat in self.seats)

    def beyond_a_message(self, old: Network) -> dict[str, int]:
        """By name, how many tokens a member's settlement has no room for."""
        found = {}
        for seat, holding in zip(self.seats, self.holdings, strict=True):
            room = _room(old, len(self.paid.get(seat.card.key, ())))
            if seat.former == seat.card.key and holding > room:
                found[seat.card.name] = holding - room
        return found

    def largest_message(self) -> int:
        """An upper bound on the bytes in the largest message that announces the successor."""
        paid = max(map(len, self.paid.values()), default=0)
        tokens = MINT * max(self.holdings) + SERIAL * max(map(len, self.kept.values()), default=0)
        return min(PACKET, FIXED + max(tokens + PAYMENT * paid, CARD * len(self.witnesses)))


def plan_successor(
    intent: Intent, register: Register, ledger: Ledger, past: Sequence[Renewal]
) -> SuccessorPlan:
    seats = [seat for seat in intent.seats if seat.former not in ledger.cheats]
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
    unsure = {serial: verdict for serial, verdict in verdicts.items() if not verdict.sure}
    payers = {s: ledger.tokens[s].owner for s, it in unsure.items() if it.completed or not it.owner}
    disputed = [payers[serial] for serial, verdict in unsure.items() if verdict.owner is None]

    earlier = Awards(past).corrected(ledger.overlooked.values(), kept)
    due = Counter({key: len(serials) for key, serials in kept.items()})
    due.update(earlier.repaid.values())
    taken_back = due & earlier.debts
    debts = Counter({key: n for key, n in (earlier.debts - due).items() if key in staying})
    holdings = [due[seat.former or b""] - taken_back[seat.former or b""] for seat in seats]
    # A withheld token is its payer's: it counts in the supply until the payer goes. It also counts
    # as held, as an owed one does, so that nobody is topped up for having spent a token twice.
    known = Counter(disputed) + Counter({key: earlier.withheld[key] for key in staying})
    withheld = known.total() + earlier.withheld[None]
    peers = sum(not seat.only for seat in seats)
    wanted, withdrawn = round(intent.supply * peers), Counter[bytes]()
    if intent.withdraw:
        # Withheld tokens are scaled too. What their payer cannot give up now, it owes.
        keys = [seat.former or b"" for seat in seats]
        wealth = [max(0, holdings[at] + known[key] - debts[key]) for at, key in enumerate(keys)]
        shares = _withdraw(wealth, seats, max(1, wanted - earlier.withheld[None]))
        withdrawn = shares & Counter(dict(zip(keys, holdings, strict=True)))
        debts += shares - withdrawn
        if withdrawn.total() == sum(holdings):  # a network needs one token
            withdrawn -= Counter(key for key, _ in withdrawn.most_common(1))
        holdings = [held - withdrawn[key] for key, held in zip(keys, holdings, strict=True)]
    target = max(1, wanted - withheld)  # a network needs one token
    added = _top_up(holdings, seats, target, known + debts)

    paid: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for transfer in ledger.payments():
        if len(paid[transfer.payer]) < PAID:
            paid[transfer.payer].append(digest(transfer))
    witnesses = _witnesses(intent, seats, ledger)
    return SuccessorPlan(
        seats=seats,
        holdings=holdings,
        witnesses=witnesses,
        committee=min(intent.committee, len(witnesses)),
        fates=fates,
        kept=kept,
        unsure={serial: (verdict.hop, verdict.owner) for serial, verdict in unsure.items()},
        payers=payers,
        unreported=len(ledger.unreported()),
        paid=dict(paid),
        upheld=earlier.shown,
        repaid=list(earlier.repaid),
        taken_back=taken_back,
        debts=debts,
        disputed=len(disputed),
        withheld=withheld,
        dropped=len(verdicts) - len(disputed) - sum(map(len, kept.values())),
        added=added,
        withdrawn=withdrawn,
    )


def sign(intent: Intent, result: SuccessorPlan, ledger: Ledger, designer: Identity) -> Renewal:
    old, new_designer = ledger.network, next_designer(designer)
    charter = Charter(
        designer=new_designer.key,
        ratio=intent.ratio,
        beta=intent.beta,
        rho=intent.rho,
        supply=sum(result.holdings) / result.peers,
        threshold=intent.threshold,
        witnesses=tuple(seat.card for seat in result.witnesses),
        committee=result.committee,
        bytes_per_token=old.charter.bytes_per_token,
    )
    network, serial, members = Network(new_designer.sign(b"", charter)), 0, {}
    for at in register_order(result.holdings, [seat.only for seat in result.seats]):
        seat, holding = result.seats[at], result.holdings[at]
        allotment = allot(network, new_designer, seat.card, serial, holding)
        members[seat.card.key] = Registered(allotment, seat.own_key, seat.only)
        serial += holding
    new_keys = {seat.former: seat.card.key for seat in result.seats if seat.former}

    def settlement(key: bytes, fate: Fate) -> Settlement:
        new = members.get(key)
        terms = tuple(result.kept.get(key, ())), tuple(result.paid.get(key, ()))
        place = (new.allotment, new.witness_only) if new else (None, False)
        whole = Settlement(key, fate, key in ledger.heard, *terms, *place)
        return _signed_to_fit(whole, old, network, designer)

    return Renewal(
        charter=old.charter,
        succession=designer.sign(old.id, Succession(network.charter)),
        settlements=tuple(settlement(key, fate) for key, fate in result.fates.items()),
        register=Register(tuple(members.values())),
        supply=intent.supply,
        unsure=result.unsure,
        repaid=tuple(result.repaid),
        upheld=tuple(result.upheld),
        payers=result.payers,
        new_keys=tuple((key, new) for key, new in new_keys.items() if key != new),
        taken_back=tuple(result.taken_back.items()),
        debts=tuple((new_keys[key], count) for key, count in result.debts.items()),
        withdrawn=tuple(result.withdrawn.items()),
    )


def deliverable(renewal: Renewal, designer: Identity) -> Renewal:
    """Cut down any settlement that is too large for a node to accept.

    Only a renewal that release 2 signed can hold one.
    """
    old, new = Network(renewal.charter), Network(renewal.succession.charter)
    settlements = (
        _signed_to_fit(each, old, new, designer) if len(encode(each)) > PACKET else each
        for each in renewal.settlements
    )
    return replace(renewal, settlements=tuple(settlements))


def _room(old: Network, payments: int) -> int:
    """How many tokens fit in one settlement.

    Room is left for an offer and a token, since a `Claim` message carries both with the settlement.
    """
    claim = 3 * FIXED + 200 * old.charter.committee
    return (PACKET - FIXED - claim - PAYMENT * payments) // (MINT + SERIAL)


def _signed_to_fit(
    settlement: Settlement, old: Network, new: Network, designer: Identity
) -> Settlement:
    """Sign a settlement, leaving out the tokens that do not fit in one message.

    They are minted all the same, so the next renewal finds them.
    """
    room, allotment = _room(old, len(settlement.paid)), settlement.allotment
    if allotment and len(allotment.mints) > room:
        shorter = replace(allotment, mints=allotment.mints[:room])
        allotment = next_designer(designer).sign(new.id, shorter)
    return designer.sign(
        old.id, replace(settlement, kept=settlement.kept[:room], allotment=allotment)
    )


def _top_up(holdings: list[int], seats: Sequence[Seat], target: int, hidden: Counter[bytes]) -> int:
    """Add tokens, to the poorest first, up to `target` in all. Returns how many were added."""
    trading = [(at, seat.former or b"") for at, seat in enumerate(seats) if not seat.only]
    poorest = [(holdings[at] + hidden[key], at) for at, key in trading]
    wanted = max(0, target - sum(holdings))
    heapq.heapify(poorest)
    for _ in range(wanted):
        wealth, at = poorest[0]
        holdings[at] += 1
        heapq.heapreplace(poorest, (wealth + 1, at))
    return wanted


def _withdraw(holdings: list[int], seats: Sequence[Seat], target: int) -> Counter[bytes]:
    """Scale the holdings down to `target` in all. Returns what each member gives up.

    Each keeps the whole tokens of its share. Those left over go to the largest remainders. Ties go
    to the poorer, and then by the members' keys, which favours no place in the roster.
    """
    if (total := sum(holdings)) <= target:
        return Counter()
    before = list(holdings)
    holdings[:] = [held * target // total for held in before]

    def claim(at: int) -> tuple[int, int, bytes]:
        return -(before[at] * target % total), before[at], seats[at].card.key

    for at in sorted(range(len(seats)), key=claim)[: target - sum(holdings)]:
        holdings[at] += 1
    changes = zip(seats, before, holdings, strict=True)
    return Counter({seat.former or b"": was - now for seat, was, now in changes if was > now})


def _witnesses(intent: Intent, seats: Sequence[Seat], ledger: Ledger) -> list[Seat]:
    """The successor's witnesses. If too few remain, other members fill in, those online first."""
    chosen = [seat for seat in seats if seat.witness]
    others = sorted((s for s in seats if not s.witness), key=lambda s: s.former not in ledger.heard)
    return chosen + others[: max(0, intent.committee - len(chosen))]
