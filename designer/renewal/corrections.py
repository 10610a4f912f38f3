"""Corrects what earlier renewals settled on too little evidence.

If anyone shows that a member held a token at a later hop than a renewal knew of, it gets one. The
member to whom that renewal wrongly gave the token must give one back, so a correction only moves a
token. A member that shows a token which it went on to spend gains nothing for long, since the next
owner can show a still later hop, and have that correction corrected.
"""

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Renewal
from scripnet.protocol.errors import Invalid
from scripnet.protocol.ledger import Place
from scripnet.protocol.renewal import Overlooked, kept_in
from scripnet.protocol.tokens import Token, check_token


@dataclass(frozen=True)
class _Award:
    """To whom an earlier renewal gave a token that it was unsure of, and at which hop.

    Members are named by their keys in that token's network.
    """

    hop: int
    owner: bytes | None  # None while it is withheld
    # Set if the token is withheld, or was awarded on a transfer that had no votes.
    payer: bytes | None = None
    issued: bool = True  # the owner got a new token for it

    def yields_to(self, token: Token) -> bool:
        """Whether a token that is shown now overrules this award.

        A token at a later hop does. So does one at the same hop with another owner, since it has
        a quorum of votes, and the transfer on which the award rests was counted without any.
        """
        if token.hop == self.hop:
            return self.owner not in (None, token.owner)
        return token.hop > self.hop

    def debtor(self, token: Token) -> bytes | None:
        """Who benefited twice from this token, and so owes one. None if that cannot be told."""
        if not self.issued:
            return None
        if token.hop == self.hop:
            return token.transfer.payer  # the payer signed two transfers; no payee is to blame
        if self.payer in (None, self.owner):
            return self.owner
        if token.hop == self.hop + 1:
            return self.owner if token.transfer.payer == self.owner else self.payer
        return None


@dataclass(frozen=True)
class Corrections:
    """The corrections that are due. Members are named by their keys in the closing network."""

    shown: list[Overlooked]  # the claims that were upheld
    repaid: dict[Place, bytes]
    debts: Counter[bytes]  # includes the debts that earlier renewals could not collect
    # The tokens that are still withheld from each member. Release 2 did not record from whom.
    withheld: Counter[bytes | None]


class Awards:
    """The tokens that earlier renewals were unsure of."""

    def __init__(self, past: Sequence[Renewal]) -> None:
        self._networks = {(network := Network(it.charter)).id: network for it in past}
        self._aliases = {kept_in(network): network for network in self._networks}
        self._awards, self._today = _awards(past), _keys_today(past)
        self._debts = dict(past[-1].debts) if past else {}

    def uphold(self, shown: Overlooked) -> Overlooked | None:
        """The claim under its network's real id, if it overrules an award in a member's favour."""
        network, token = self._aliases.get(shown.network, shown.network), shown.token
        award = self._awards.get((network, token.serial))
        if not (award and award.yields_to(token) and token.owner in self._today[network]):
            return None
        try:
            check_token(self._networks[network], token)
        except Invalid:
            return None
        return Overlooked(network, token)

    def corrected(
        self, claims: Iterable[Overlooked] = (), trading: Container[bytes] = ()
    ) -> Corrections:
        """What is due for upheld claims, one for each token, whose owners are in `trading`."""
        awards, today = dict(self._awards), self._today
        shown = [it for it in claims if today[it.network][it.token.owner] in trading]
        repaid, debts = {}, Counter(self._debts)
        for claim in shown:
            keys, place = today[claim.network], (claim.network, claim.token.serial)
            # If the award went to the claim's owner, it has its token already and nothing is due.
            if (award := awards.pop(place)).owner != claim.token.owner:
                repaid[place] = keys[claim.token.owner]
                if debtor := keys.get(award.debtor(claim.token) or b""):
                    debts[debtor] += 1
        withheld = Counter(
            today[network].get(award.payer or b"")
            for (network, _), award in awards.items()
            if award.owner is None and (award.payer is None or award.payer in today[network])
        )
        return Corrections(shown, repaid, debts, withheld)


def _awards(past: Sequence[Renewal]) -> dict[Place, _Award]:
    awards: dict[Place, _Award] = {}
    for renewal in past:
        network = Network(renewal.charter).id
        staying = (each for each in renewal.settlements if each.fate in ("stays", "replaced"))
        issued = {each.member for each in staying if not each.witness_only}
        members = {None, *(each.member for each in renewal.settlements)}
        for serial, (hop, owner) in renewal.unsure.items():
            payer = renewal.payers.get(serial)
            if owner or payer in members:  # release 3 also withheld tokens from made-up keys
                awards[network, serial] = _Award(hop, owner, payer, owner in issued)
        upheld = {(claim.network, claim.token.serial): claim.token for claim in renewal.upheld}
        for place in renewal.repaid:
            if place not in upheld:  # release 2 recorded no hop, so its repayment is final
                awards.pop(place, None)
        for place, token in upheld.items():
            awards[place] = _Award(token.hop, token.owner)
    return awards


def _keys_today(past: Sequence[Renewal]) -> dict[bytes, Mapping[bytes, bytes]]:
    """For each earlier network, the present keys of those who have been members ever since."""
    found: dict[bytes, Mapping[bytes, bytes]] = {}
    later: dict[bytes, bytes] | None = None
    for renewal in reversed(past):
        step = {each.member: each.member for each in renewal.settlements if each.fate == "stays"}
        step |= dict(renewal.new_keys)
        if later is not None:
            step = {old: later[new] for old, new in step.items() if new in later}
        found[Network(renewal.charter).id] = later = step
    return found
