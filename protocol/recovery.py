"""The rules by which a witness that may have forgotten votes can vote again.

Such a witness surveys its fellows, the other witnesses of a token, for what they know. That alone
is not enough: a lying payer may hold an old vote that no honest fellow saw. These rules keep a
token to one owner while one witness forgets and at most f members lie, where f is `Network.faulty`.
"""

from collections.abc import Collection
from typing import NamedTuple

from scripnet.protocol.charter import Network
from scripnet.protocol.tokens import Transfer
from scripnet.protocol.voting import Entry


class Doubt(NamedTuple):
    """What a witness that lost its votes has worked out about one token."""

    hop: int = 1  # the last hop at which it may have cast a vote that it forgot
    # The transfer in its entry, to which the next two fields refer.
    transfer: Transfer | None = None
    vouchers: tuple[bytes, ...] = ()  # the fellows whose entries hold the same transfer
    given: bool = False  # it has voted for this transfer since the loss, so may safely repeat that

    def about(self, transfer: Transfer) -> "Doubt":
        return self if transfer == self.transfer else Doubt(self.hop, transfer)


def missable(network: Network) -> int:
    """How many witnesses of a committee may leave our survey unanswered.

    They must be so few that every quorum includes an honest fellow that answered, even if it also
    includes us and f liars.
    """
    return max(0, network.quorum - network.faulty - 2)


def heard_enough(network: Network, serial: int, unheard: Collection[bytes]) -> bool:
    return sum(key in unheard for key in network.committee(serial)) <= missable(network)


def widened(doubt: Doubt, theirs: Entry) -> Doubt:
    """Extend the doubt to one hop past the latest that a fellow reports.

    We can have voted at a hop only if the hop before had a quorum, and an honest fellow in that
    quorum reports it.
    """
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
    """Whether a vote is safe even if we once voted for a rival transfer and forgot it.

    A rival is another transfer of the same token at the same hop. The caller has checked
    `heard_enough`, and that its entry allows the vote.
    """
    committee, payer = network.committee(transfer.serial), transfer.payer
    doubt = doubt.about(transfer)
    # A committee of one has nobody to ask, so it always votes.
    if transfer.hop > doubt.hop or doubt.given or len(committee) == 1:
        return True
    # A rival transfer needs the payer's signature. So if one exists and the payer is a member, the
    # payer counts as one of the f liars. We know that it is a member only if it is the asker or on
    # the committee; any other payer may be a made-up key. Nor do we count ourselves as a liar when
    # we are the payer, since we may have signed a rival honestly and forgotten it.
    counted = network.faulty > 0 and payer != me and (payer == asker or payer in committee)
    other_liars = network.faulty - counted
    lying_seats = other_liars + (counted and payer in committee)
    if 2 * network.quorum - len(committee) > lying_seats + 1:
        return True  # two quorums share a witness that neither lies nor has forgotten
    vouchers = sum(not (counted and key == payer) for key in doubt.vouchers)
    return len(committee) - vouchers + other_liars < network.quorum
