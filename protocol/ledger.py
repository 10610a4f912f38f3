"""Who owns each token of a closed network, by what its witnesses and members show.

At a renewal each member gives the designer its account: the tokens and transfers that it knows of.
A member is "heard" once its whole account has come, and "reliable" if it also never forgot a vote.

A witness casts no more votes after it has given its account, and at most f of a committee lie. So a
transfer can have a quorum of votes only if

    witnesses that report it + witnesses not heard (or not reliable) + f >= quorum

A transfer that fails this test counts for nothing, whoever shows it. Once a quorum of a committee
is heard and reliable, every transfer that nobody reports fails the test.

If two transfers pass it, the payer signed twice. The token then stays the payer's, but is withheld
from it until a payee shows the votes.

Nothing that a member shows is kept before it is checked, and then only the latest hop: one for each
token and payer, and one for each token of an earlier network. So padding takes no room.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import NamedTuple

from scripnet.protocol.charter import Network
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, check_proof
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import Token, Transfer, check_token, check_transfer
from scripnet.protocol.voting import Entry

Place = tuple[bytes, int]  # an earlier network's id, and a serial in it


class Verdict(NamedTuple):
    """Who owns one token at the closing."""

    hop: int
    owner: bytes | None  # None if it is withheld from a member that signed twice
    sure: bool  # whether it is certain that nobody holds votes that contradict this
    # A transfer that is counted although its votes were not shown.
    completed: Transfer | None = None


class Ledger:
    def __init__(
        self,
        network: Network,
        minted: Iterable[Token],
        leaving: Container[bytes] = (),
        replaced: Container[bytes] = (),
        is_member: Callable[[bytes], bool] = lambda key: True,
        uphold: Callable[[Overlooked], Overlooked | None] = lambda claim: None,
    ) -> None:
        """`leaving` holds the keys of the members that will not be in the successor.

        `replaced` holds the old keys of those that stay under new ones. A thief may hold these.
        `uphold` gives a claim as it is to be kept, if it is valid and corrects an earlier renewal.
        """
        self.network = network
        self.heard: set[bytes] = set()  # the members that gave their whole account
        self.reliable: set[bytes] = set()  # of those, the ones that never forgot a vote
        self.cheats: set[bytes] = set()
        self.overlooked: dict[Place, Overlooked] = {}
        self.tokens = {token.serial: token for token in minted}
        self._leaving = leaving
        self._replaced = replaced
        self._is_member, self._uphold = is_member, uphold
        self._reported: set[int] = set()
        # By serial and member, the transfer that the member showed for the hop after the latest
        # known one. Only a liar would show a second.
        self._onward: defaultdict[int, dict[bytes, Transfer]] = defaultdict(dict)
        self._paid: dict[tuple[int, bytes], Transfer] = {}  # by serial and payer

    def add(self, member: bytes, entry: Entry) -> None:
        """Raises Invalid if the token is not valid, which only a liar shows."""
        token, serial = entry.token, entry.token.serial
        if (best := self.tokens.get(serial)) is None:
            return  # it was issued by another copy of the designer's folder
        if token.transfer != best.transfer:
            check_token(self.network, token)
            self._note_paid(token.transfer)
            if token.hop <= best.hop:
                return
            self.tokens[serial] = token
            self._onward.pop(serial, None)
        self._reported.add(serial)
        if entry.voted:
            # A restored witness may hold a transfer with a blank signature: see `voting.merged`.
            with suppress(Invalid):
                check_transfer(self.network, token, entry.voted)
                self._onward[serial].setdefault(member, entry.voted)

    def add_overlooked(self, member: bytes, claims: Iterable[Overlooked]) -> None:
        for claim in filter(None, map(self._uphold, claims)):
            place = claim.network, claim.token.serial
            if claim.token.hop >= self.overlooked.get(place, claim).token.hop:
                self._keep_claim(member, place, claim)

    def add_proof(self, member: bytes, proof: Proof) -> None:
        check_proof(self.network, proof)
        self.cheats.add(proof.offer.server.key)

    def complete(self, member: bytes, forgetful: bool) -> None:
        self.heard.add(member)
        if not forgetful:  # else it may have cast votes that it cannot report
            self.reliable.add(member)

    def outdate(self) -> None:
        """Count every member as not heard, since it may have traded since it gave its account.

        The tokens and transfers that members showed remain valid evidence.
        """
        self.heard, self.reliable, self._reported = set(), set(), set()

    def has_quorum(self, serial: int, witnesses: Container[bytes]) -> bool:
        seated = sum(key in witnesses for key in self.network.committee(serial))
        return seated >= self.network.quorum

    def unreported(self) -> list[int]:
        """The serials of the tokens of which nothing is known.

        A reliable witness that leaves a token out of its whole account says that it never moved.
        That is a report on it, if more witnesses say so than may be lying.
        """
        network, unnamed = self.network, (s for s in self.tokens if s not in self._reported)
        return [
            serial
            for serial in unnamed
            if len(self.reliable.intersection(network.committee(serial))) <= network.faulty
        ]

    def verdict(self, serial: int) -> Verdict:
        token, shown = self.tokens[serial], dict.fromkeys(self._onward.get(serial, {}).values())
        possible = [transfer for transfer in shown if self._may_have_quorum(transfer)]
        credible = [transfer for transfer in possible if self._is_credible(transfer)]
        if len(credible) > 1:
            # A key that is no member's can have bought nothing, so no payee is owed its token.
            if not self._is_member(token.owner):
                return Verdict(token.hop, token.owner, self.has_quorum(serial, self.reliable))
            return Verdict(token.hop, token.owner if self._goes(token.owner) else None, False)
        sure = self.has_quorum(serial, self.reliable) and credible == possible
        for transfer in credible:
            # A payee that leaves the network will never release the result, so the payer keeps the
            # token unless a quorum has voted for the transfer.
            if not self._goes(transfer.owner) or self.has_quorum(serial, self._showing(transfer)):
                return Verdict(transfer.hop, transfer.owner, sure, transfer)
        return Verdict(token.hop, token.owner, sure)

    def payments(self) -> list[Transfer]:
        """The transfers that count as paid, first those whose payers may still await a result."""
        verdicts = map(self.verdict, self._onward)
        completed = [verdict.completed for verdict in verdicts if verdict.completed]
        completed.sort(key=lambda it: it.payer not in self._showing(it))
        earlier = sorted(self._paid.values(), key=lambda it: self.tokens[it.serial].hop - it.hop)
        return [*completed, *earlier]

    def _keep_claim(self, member: bytes, place: Place, claim: Overlooked) -> None:
        self.overlooked[place] = claim

    def _showing(self, transfer: Transfer) -> set[bytes]:
        return {member for member, it in self._onward[transfer.serial].items() if it == transfer}

    def _may_have_quorum(self, transfer: Transfer) -> bool:
        network, showing = self.network, self._showing(transfer)
        committee = network.committee(transfer.serial)
        voters = sum(key in showing or key not in self.reliable for key in committee)
        return voters + network.faulty >= network.quorum

    def _is_credible(self, transfer: Transfer) -> bool:
        """Whether the transfer was shown by someone whose word is enough.

        Usually anyone's is. But if the payer or the payee leaves, is a proven cheat or gets a new
        key, then one of the token's witnesses, other than the payer, must have shown the transfer.
        """
        parties = transfer.payer, transfer.owner
        if not any(self._goes(key) or key in self._replaced for key in parties):
            return True
        others = self._showing(transfer) - {transfer.payer}
        return not others.isdisjoint(self.network.committee(transfer.serial))

    def _goes(self, key: bytes) -> bool:
        return key in self._leaving or key in self.cheats

    def _note_paid(self, transfer: Transfer) -> None:
        known = self._paid.get((transfer.serial, transfer.payer))
        if self._is_member(transfer.payer) and transfer.hop > (known.hop if known else 0):
            self._paid[transfer.serial, transfer.payer] = transfer
