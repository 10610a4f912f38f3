"""The witness's rule, which is all that stands between a token and a second owner."""

from scripnet.protocol.encoding import Record
from scripnet.protocol.tokens import Token, Transfer


class Entry(Record, frozen=True):
    """What a witness knows of one token: its latest state, and the next hop that it voted for."""

    token: Token
    voted: Transfer | None = None


def caught_up(entry: Entry | None, token: Token) -> Entry:
    """A valid token proves every hop before it, so a witness that missed some skips ahead."""
    return Entry(token) if entry is None or token.hop > entry.token.hop else entry


def after_vote(entry: Entry | None, token: Token, transfer: Transfer) -> Entry | None:
    """The entry to put on disk before voting for a valid transfer, or None to refuse."""
    entry = caught_up(entry, token)
    if entry.token.hop > token.hop or entry.voted not in (None, transfer):
        return None
    return Entry(entry.token, transfer)
