"""When a witness that may have forgotten votes can vote again.

Asking its fellows is not enough: a lying payer may hold an old vote that no honest fellow saw.
These rules keep a token to one owner while at most f members lie and one witness forgets.
"""

from collections.abc import Collection
from typing import NamedTuple

from scripnet.protocol.charter import Network
from scripnet.protocol.tokens import Transfer
from scripnet.protocol.voting import Entry


class Doubt(NamedTuple):
    """What such a witness has worked out about one token."""

    hop: int = 1  # the last at which it may have cast a vote that it forgot
    transfer: Transfer | None = None  # the one in its entry, which the next two are about
    vouchers: tuple[bytes, ...] = ()  # fellows that have it in theirs too
    given: bool = False  # it has voted for it since, so doing so again adds nothing

    def about(self, transfer: Transfer) -> "Doubt":
        return self if transfer == self.transfer else Doubt(self.hop, transfer)


def missable(network: Network) -> int:
    """Besides us and f liars, every quorum must hold a fellow that answered the survey."""
    return max(0, network.quorum - network.faulty - 2)


def heard_enough(network: Network, serial: int, unheard: Collection[bytes]) -> bool:
    return sum(key in unheard for key in network.committee(serial)) <= missable(network)


def widened(doubt: Doubt, theirs: Entry) -> Doubt:
    """A vote needs the token of the hop before, and an honest fellow voted for that one."""
    reported = theirs.token.hop + (theirs.voted is not None)
    return doubt._replace(hop=max(doubt.hop, reported + 1))


def vouched(doubt: Doubt, ours: Entry, fellow: bytes, theirs: Entry) -> Doubt:
    if ours.voted is None or ours.voted != theirs.voted:
        return doubt
    doubt = doubt.about(ours.voted)
    return doubt._replace(vouchers=tuple(sorted({*doubt.vouchers, fellow})))


def given(doubt: Doubt, transfer: Transfer) -> Doubt:
    return doubt if transfer.hop > doubt.hop else doubt.about(transfer)._replace(given=True)


def may_vote(network: Network, me: bytes, asker: bytes, transfer: Transfer, doubt: Doubt) -> bool:
    """For a witness that has heard enough, and whose entry allows the vote."""
    committee, payer = network.committee(transfer.serial), transfer.payer
    doubt = doubt.about(transfer)
    if transfer.hop > doubt.hop or doubt.given or len(committee) == 1:  # one has nobody to ask
        return True
    # A rival needs the payer's signature. So a payer that is a member is one of the f, if there
    # is a rival at all. A made-up key is not, nor are we: we may have signed one and forgotten.
    counted = network.faulty > 0 and payer != me and (payer == asker or payer in committee)
    other_liars = network.faulty - counted
    lying_seats = other_liars + (counted and payer in committee)
    if 2 * network.quorum - len(committee) > lying_seats + 1:
        return True  # two quorums share a witness that neither lies nor has forgotten
    vouchers = sum(not (counted and key == payer) for key in doubt.vouchers)
    return len(committee) - vouchers + other_liars < network.quorum
