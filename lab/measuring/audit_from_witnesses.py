"""Account for every token issued, from what the witnesses have seen."""

import asyncio
import os
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from random import SystemRandom
from typing import Literal

from scripnet.designer.designer_folder import locked_folder
from scripnet.node.finding.counting_movable_tokens import attendance
from scripnet.node.membership.network_folder import read_network
from scripnet.node.membership.online_witnesses import online_witnesses
from scripnet.node.renewing.gathering_accounts_and_closing import inquiring
from scripnet.node.transport.broker_address import Urls
from scripnet.node.transport.mqtt_link import MqttLink
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import DESIGNER_FILE, Register
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.ownership_at_renewal import Ledger
from scripnet.protocol.tokens import Token, Transfer, check_transfer
from scripnet.protocol.voting import Entry

PATIENCE = 120.0  # seconds for one witness's whole account
# How many hops of one token are remembered on one witness's word, to compare with the others'. A
# member can make any number of valid hops by paying itself.
HOPS = 16

State = Literal["held", "pending", "lost", "unsure"]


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
    votes = Votes(network, (token for each in allotments for token in each.tokens(network)))
    witnesses = [each.member for each in allotments if each.member.card.key in network.witnesses]
    async with inquiring(network, designer, MqttLink(broker), SystemRandom(), PATIENCE) as inquiry:
        await inquiry.take(votes, witnesses)
    if inquiry.successor:
        raise ScripnetError(
            "this network has been renewed since: audit the folder from which that was done"
        )
    online = set(votes.heard)
    if len(online) < len(witnesses):  # witnesses of release 1 vote, but give no account
        online |= await online_witnesses(network, broker)
    return tally(votes, online, {e.member.card.key: e.member.card.name for e in allotments})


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
