"""The voting rule of a witness, which alone prevents a token from being spent twice."""

from msgspec.structs import replace

from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import Record
from scripnet.protocol.errors import Invalid
from scripnet.protocol.tokens import Token, Transfer, check_token, check_transfer


class Entry(Record, frozen=True):
    """What a witness knows of one token: its latest state, and the next hop that it voted for."""

    token: Token
    voted: Transfer | None = None
    # Whether someone other than the payer asked for the vote, or may have done so. The payer may
    # then never see the paid token, so the witness keeps that token for it as a receipt.
    shown: bool = False
    # Whether we still have to deliver this token to its owner. We take that on when we release our
    # escrow share to the client that paid with it.
    owed: bool = False


def sound_part(network: Network, entry: Entry) -> Entry:
    """The entry without its `voted` if that is invalid, as `merged` may leave it.

    The token itself must be valid, and is still worth learning.
    """
    check_token(network, entry.token)
    if entry.voted is not None:
        try:
            check_transfer(network, entry.token, entry.voted)
        except Invalid:
            return Entry(entry.token)
    return entry


def caught_up(entry: Entry | None, token: Token) -> Entry:
    """A valid token proves every hop before it, so a witness that missed some skips ahead."""
    return Entry(token) if entry is None or token.hop > entry.token.hop else entry


def after_vote(entry: Entry | None, token: Token, transfer: Transfer) -> Entry | None:
    """The entry to put on disk before voting for a valid transfer, or None to refuse."""
    entry = caught_up(entry, token)
    if entry.token.hop > token.hop or entry.voted not in (None, transfer):
        return None
    return Entry(entry.token, transfer, entry.shown)


def merged(ours: Entry | None, theirs: Entry) -> Entry:
    """For a witness that may have forgotten votes: adopt another witness's vote as our own."""
    entry = caught_up(ours, theirs.token)
    if entry.token.hop > theirs.token.hop or theirs.voted is None:
        return entry
    if entry.voted is None or entry.voted == theirs.voted:
        return Entry(entry.token, theirs.voted, shown=True)
    # The owner signed two transfers, and we may have voted for either. A blank signature matches no
    # valid transfer, so we will vote for neither.
    return Entry(entry.token, replace(entry.voted, signature=bytes(64)), shown=True)
