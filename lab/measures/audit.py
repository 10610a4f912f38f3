"""Accounts for every token issued, from the members' wallets or from the witnesses."""

import asyncio
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from random import SystemRandom
from typing import Literal

from scripnet.designer.folder import locked_folder
from scripnet.node.discovery.observer import online_witnesses
from scripnet.node.discovery.quorum import attendance
from scripnet.node.membership.network import read_network, read_register, read_renewals
from scripnet.node.membership.status import Status, read_status
from scripnet.node.renewal.inquiry import inquiring
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import MqttLink
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import DESIGNER_FILE, Register
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.tokens import Token, Transfer, check_transfer
from scripnet.protocol.voting import Entry

_READS = 6

PATIENCE = 120.0  # seconds for one witness's whole account
# How many hops of one token are remembered on one witness's word, to compare with the others'. A
# member can make any number of valid hops by paying itself.
HOPS = 16

State = Literal["held", "pending", "lost", "unsure"]


@dataclass(frozen=True)
class Audit:
    """Counts of serials. Held, pending, lost and unaccounted add up to issued."""

    issued: int
    held: int
    pending: int
    duplicated: int
    lost: int
    # Tokens found in no wallet. They are counted here, and not as lost, when the audit could not
    # read the wallet of some member that holds its own key.
    unaccounted: int = 0
    unseen: tuple[str, ...] = ()  # the members whose wallets were not read

    @property
    def clean(self) -> bool:
        return not (self.duplicated or self.lost)

    def to_json(self) -> dict[str, object]:
        report = asdict(self)
        if not self.unseen:
            del report["unaccounted"], report["unseen"]
        return report


def audit(path: str | os.PathLike[str], extra: Iterable[str | os.PathLike[str]] = ()) -> Audit:
    """Audit a network's homes, and `extra` ones kept elsewhere. Their nodes may be running."""
    network, homes = read_network(path), Path(path, documents.HOMES)
    register = read_register(path, network)
    inside = sorted(h for h in homes.glob("*") if h.is_dir() and not h.name.startswith("."))
    folders = list({home.resolve(): home for home in (*inside, *map(Path, extra))}.values())
    seen: set[str] = set()
    earlier = {Network(renewal.charter).id.hex() for renewal in read_renewals(path)}
    allotments = {m.allotment.member.card.key.hex(): m.allotment for m in register.members}

    def read() -> list[Status]:
        statuses = []
        for folder in folders:
            status = read_status(folder)
            if status.network in earlier and (allotment := allotments.get(status.id)):
                serials = range(allotment.first, allotment.first + len(allotment.mints))
                # This home has not yet followed the renewal. It gets these tokens when its node
                # next starts, so they count as held.
                held = [(serial, 0) for serial in serials]
                status = replace(status, granted=[*serials], held=held, paying=[], spent=[])
            elif status.network in earlier:
                continue  # it has left, or has a new key
            elif status.network != network.id.hex():
                raise BadInput(f"{folder} belongs to another network: leave it out")
            seen.add(status.id)
            statuses.append(status)
        return statuses

    found = audit_running(read, register.issued)
    unseen = [m for m in register.members if m.allotment.member.card.key.hex() not in seen]
    found = replace(found, unseen=tuple(m.allotment.member.card.name for m in unseen))
    if any(member.own_key for member in unseen):
        return replace(found, lost=0, unaccounted=found.lost)
    return found


def audit_running(read: Callable[[], Sequence[Status]], tokens: int | None = None) -> Audit:
    """Audit wallets that `read` takes one after another, while tokens may move between them.

    A moving token can be seen twice or not at all, so a token counts as duplicated or lost only if
    every reading says so. `tokens` is how many were issued; by default the wallets' grants tell.
    """
    statuses = read()
    issued, pending, duplicated, lost = _serials(statuses, tokens)
    for _ in range(_READS - 1):
        if not (duplicated or lost):
            break
        earlier, statuses = statuses, read()
        if statuses == earlier:
            break
        issued, pending, still_duplicated, still_lost = _serials(statuses, tokens)
        duplicated &= still_duplicated
        lost &= still_lost
    held = issued - pending - lost
    return Audit(len(issued), len(held), len(pending), len(duplicated), len(lost))


def _serials(
    statuses: Sequence[Status], tokens: int | None
) -> tuple[set[int], set[int], set[int], set[int]]:
    """The serial numbers that are issued, pending, duplicated and lost."""
    granted = {serial for status in statuses for serial in status.granted}
    if tokens is not None:
        granted = set(range(tokens))
    # Serials count up from 0, so a gap is the grant of a home that is missing.
    issued = set(range(max(granted, default=-1) + 1))
    holders = Counter(serial for status in statuses for serial, _ in status.held)
    spent: dict[int, int] = {}
    for status in statuses:
        for serial, hop in status.spent:
            spent[serial] = max(hop, spent.get(serial, -1))
    paying = {s for status in statuses for s, hop in status.paying if hop > spent.get(s, -1)}
    unheld = issued - holders.keys()
    duplicated = {s for s, count in holders.items() if count > 1 or s not in granted}
    return issued, unheld & paying, duplicated, unheld - paying


@dataclass(frozen=True)
class Witnessed:
    """Counts of serials. Held, pending, lost and unsure add up to issued."""

    issued: int
    held: int
    pending: int
    duplicated: int
    lost: int
    unsure: int
    frozen: int
    holdings: dict[str, int]  # the held tokens, by their owner's name
    unheard: tuple[str, ...]  # the names of the witnesses that gave no account

    @property
    def clean(self) -> bool:
        return not (self.duplicated or self.lost or self.frozen)

    def to_json(self) -> dict[str, object]:
        return asdict(self)


class Votes(Ledger):
    """A ledger that also notes who voted for what.

    Each witness gives an account of the tokens that it has seen, and the accounts are taken at
    different moments while tokens move. So a fault is reported only on evidence that no later trade
    can undo. A token is duplicated if there are two valid versions of it for one hop, and lost if
    the votes on its next hop are so split that no transfer can reach a quorum.
    """

    def __init__(self, network: Network, minted: Iterable[Token]) -> None:
        # The ledger keeps each member's payments, which an audit does not need.
        super().__init__(network, minted, is_member=lambda key: False)
        self.doubled: set[int] = set()
        self._hops: dict[tuple[int, int], Transfer] = {}
        self._added: Counter[tuple[bytes, int]] = Counter()  # hops, by witness and serial
        # By serial and witness, the vote at the latest hop that the witness showed.
        self._votes: defaultdict[int, dict[bytes, tuple[int, Transfer]]] = defaultdict(dict)

    def add(self, member: bytes, entry: Entry) -> None:
        super().add(member, entry)
        token = entry.token
        # The token was issued to a member admitted since the register was read.
        if token.serial not in self.tokens:
            return
        if known := self._hops.get((token.serial, token.hop)):
            if (known.owner, known.offer) != (token.owner, token.transfer.offer):
                self.doubled.add(token.serial)
        elif self._added[member, token.serial] < HOPS:
            self._added[member, token.serial] += 1
            self._hops[token.serial, token.hop] = token.transfer
        if entry.voted and member in self.network.committee(token.serial):
            votes = self._votes[token.serial]
            if member not in votes or votes[member][0] < token.hop:
                votes[member] = token.hop, entry.voted

    def standing(self, serial: int) -> tuple[State, bytes | None]:
        network, token = self.network, self.tokens[serial]
        committee, shown = network.committee(serial), self._votes.get(serial, {})
        voters = {key: voted for key, (hop, voted) in shown.items() if hop == token.hop}
        votes: Counter[Transfer] = Counter()
        for transfer, number in Counter(voters.values()).items():
            with suppress(Invalid):
                check_transfer(network, token, transfer)
                votes[transfer] = number
        most = max(votes.values(), default=0)
        if most + len(committee) - votes.total() < network.quorum:
            return "lost", None
        if sum(key in self.reliable for key in committee) < network.quorum:
            return "unsure", None
        if not votes:
            return "held", token.owner
        # A payer asks only a quorum of the committee to vote. Witnesses that gave no reliable
        # account may have been among those asked, so their votes may have completed the transfer.
        silent = sum(key not in self.reliable and key not in voters for key in committee)
        if most >= network.quorum or (len(votes) == 1 and most + silent >= network.quorum):
            return "held", votes.most_common(1)[0][0].owner
        return "pending" if len(votes) == 1 else "unsure", None


async def audit_witnesses(path: str | os.PathLike[str], broker: Urls) -> Witnessed:
    network, register, designer = await asyncio.to_thread(_read_folder, Path(path))
    allotments = [each.allotment for each in register.members]
    votes = minted(network, register)
    await hear_witnesses(votes, register, designer, broker, network.witnesses)
    online = set(votes.heard)
    if len(online) < len(network.witnesses):  # witnesses of release 1 vote, but give no account
        online |= await online_witnesses(network, broker)
    return tally(votes, online, {e.member.card.key: e.member.card.name for e in allotments})


def minted(network: Network, register: Register) -> Votes:
    """The tokens as they were issued, before any witness is heard."""
    return Votes(
        network, (it for each in register.members for it in each.allotment.tokens(network))
    )


async def hear_witnesses(
    votes: Votes, register: Register, designer: Identity, broker: Urls, asked: Container[bytes]
) -> None:
    network, passes = votes.network, (each.allotment.member for each in register.members)
    witnesses = [each for each in passes if each.card.key in asked]
    async with inquiring(network, designer, MqttLink(broker), SystemRandom(), PATIENCE) as inquiry:
        await inquiry.take(votes, witnesses)
    if inquiry.successor:
        raise ScripnetError(
            "this network has been renewed since: audit the folder from which that was done"
        )


def tally(votes: Votes, online: Container[bytes], names: dict[bytes, str]) -> Witnessed:
    network, standings = votes.network, [votes.standing(serial) for serial in votes.tokens]
    states = Counter(state for state, _ in standings)
    holdings = dict.fromkeys(names.values(), 0)
    holdings |= Counter(names.get(owner) or owner.hex() for _, owner in standings if owner)
    return Witnessed(
        issued=len(standings),
        held=states["held"],
        pending=states["pending"],
        duplicated=len(votes.doubled),
        lost=states["lost"],
        unsure=states["unsure"],
        frozen=len(standings) - (attendance(network, online, votes.tokens).movable or 0),
        holdings=holdings,
        unheard=attendance(network, votes.heard).away,
    )


def _read_folder(folder: Path) -> tuple[Network, Register, Identity]:
    read_network(folder)
    if not (folder / DESIGNER_FILE).is_file():
        raise BadInput(
            f"{folder / DESIGNER_FILE} is missing, and witnesses give their accounts only to the "
            "designer. Use the designer's folder, or leave out --broker to read members' homes"
        )
    with locked_folder(folder) as designer_folder:
        if designer_folder.intent():
            raise ScripnetError("the network is closed: run `scripnet renew` again to finish")
        return designer_folder.network, designer_folder.register, designer_folder.designers[-1]
