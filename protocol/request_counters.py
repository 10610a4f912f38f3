"""The counts of its own requests that a member may publish. No trade depends on them."""

from scripnet.protocol.charter import Pass
from scripnet.protocol.encoding import Count, Record, Signature, Signed
from scripnet.protocol.topics import Topics

CUT_SHORT = "cut-short"  # the last level of a topic


class Tally(Record, frozen=True):
    """How a member's requests ended.

    `refused` counts those that the server chose to turn down, and `failed` any other error.
    """

    trades: Count = 0
    no_token: Count = 0
    refused: Count = 0
    failed: Count = 0

    @property
    def asked(self) -> int:
        return self.trades + self.no_token + self.refused + self.failed


class Counters(Signed, frozen=True):
    """A member's tally for one run of its node. It is public, and the broker retains it.

    The tally only grows within a run, and a later run has a larger `run`.
    """

    DOMAIN = "counters"
    member: Pass
    run: Count
    tally: Tally
    signature: Signature = b""


class CutShort(Signed, frozen=True):
    """Counters again, with the number of requests that the end of the run cut short.

    It is a record and a topic of its own because releases 1 and 2 reject Counters with more fields.
    """

    DOMAIN = "cut-short"
    member: Pass
    run: Count
    tally: Tally
    requests: Count
    signature: Signature = b""


def cut_short_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{counters_topic(network, member)}/{CUT_SHORT}"


def counters_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{Topics(network).root}counters/{member.hex() if member else '+'}"
