"""Who owns each token of a closed network, by what its witnesses and members show.

A witness that has given its account votes no more. So once a quorum of a token's committee has, no
new quorum of votes can form, and every one that did shares an honest witness with those accounts.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import NamedTuple

from scripnet.protocol.charter import Network
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, check_proof
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import Token, Transfer, check_token, check_transfer
from scripnet.protocol.voting import Entry

CLAIMS = 10_000  # overlooked tokens that one member may show


class Verdict(NamedTuple):
    hop: int
    owner: bytes | None  # None while its payer has signed two transfers and neither has a quorum
    sure: bool


class Ledger:
    def __init__(self, network: Network, minted: Iterable[Token], going: Container[bytes]) -> None:
        """Those `going` lose their keys: nobody is paid on their word alone, nor pays them so."""
        self.network = network
        self.heard: set[bytes] = set()  # gave their whole account
        self.cheats: set[bytes] = set()
        self.overlooked: defaultdict[bytes, list[Overlooked]] = defaultdict(list)
        self.tokens = {token.serial: token for token in minted}
        self._going = going
        self.reliable: set[bytes] = set()
        self._onward: defaultdict[int, set[Transfer]] = defaultdict(set)
        self._paid: dict[tuple[int, bytes], Transfer] = {}  # by serial and payer

    def add(self, member: bytes, entry: Entry) -> None:
        """Raises Invalid if the token is not valid, which only a liar shows."""
        token, serial = entry.token, entry.token.serial
        if (best := self.tokens.get(serial)) is None:
            return  # admitted by another copy of the designer's folder
        if token.transfer != best.transfer:
            check_token(self.network, token)
            self._note_paid(token.transfer)
            if token.hop <= best.hop:
                return
            self.tokens[serial] = token
            self._onward.pop(serial, None)
        if member in self._going and member not in self.network.committee(serial):
            return
        if entry.voted and entry.voted not in (onward := self._onward[serial]) and len(onward) < 2:
            with suppress(Invalid):  # a restored witness keeps an unsigned one, to match none
                check_transfer(self.network, token, entry.voted)
                onward.add(entry.voted)

    def add_overlooked(self, member: bytes, claims: Iterable[Overlooked]) -> None:
        self.overlooked[member] += (claim for claim in claims if claim.token.owner == member)
        del self.overlooked[member][CLAIMS:]

    def add_proof(self, proof: Proof) -> None:
        check_proof(self.network, proof)
        self.cheats.add(proof.offer.server.key)

    def complete(self, member: bytes, forgetful: bool) -> None:
        self.heard.add(member)
        if not forgetful:  # else it may have cast votes that it cannot report
            self.reliable.add(member)

    def verdict(self, serial: int) -> Verdict:
        token, onward = self.tokens[serial], self._onward.get(serial, ())
        reported = sum(key in self.reliable for key in self.network.committee(serial))
        sure = reported >= self.network.quorum
        if len(onward) > 1:
            return Verdict(token.hop, None, False)
        if last := self._completed(serial):
            return Verdict(last.hop, last.owner, sure)
        return Verdict(token.hop, token.owner, sure)

    def payments(self) -> list[Transfer]:
        """The transfers known to count, those that their payers may still wait for first."""
        completed = filter(None, map(self._completed, self.tokens))
        earlier = sorted(self._paid.values(), key=lambda it: self.tokens[it.serial].hop - it.hop)
        return [*completed, *earlier]

    def _completed(self, serial: int) -> Transfer | None:
        if len(onward := self._onward.get(serial, set())) == 1:
            (transfer,) = onward
            if transfer.owner not in self._going and transfer.owner not in self.cheats:
                return transfer
        return None

    def _note_paid(self, transfer: Transfer) -> None:
        known = self._paid.get((transfer.serial, transfer.payer))
        if transfer.hop > (known.hop if known else 0):
            self._paid[transfer.serial, transfer.payer] = transfer
