"""The counts of its own requests and tokens that a member may publish. No trade depends on them."""

from scripnet.protocol.charter import Pass
from scripnet.protocol.encoding import Count, Record, Signature, Signed
from scripnet.protocol.topics import Topics

# The last levels of three topics.
CUT_SHORT = "cut-short"
ACTIVITY = "activity"
HOLDING = "holding"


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


class Waiting(Record, frozen=True):
    """How many of a member's requests wait, by the outcome that they get unless that changes."""

    no_token: Count = 0
    refused: Count = 0
    failed: Count = 0  # pieces of a file whose providers have all left or failed

    @property
    def total(self) -> int:
        return self.no_token + self.refused + self.failed

    def added_to(self, ended: Tally) -> Tally:
        """The tally in which the waiting requests count as not served."""
        no_token, refused = ended.no_token + self.no_token, ended.refused + self.refused
        return Tally(ended.trades, no_token, refused, ended.failed + self.failed)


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


class Activity(Signed, frozen=True):
    """Counters again, with what shows whether trade goes on, and who holds it up.

    It is a record and a topic of its own because earlier releases reject Counters with more fields.
    Times are microseconds since 1970, as `run` is. A later record of a run has a larger `sent`.
    """

    DOMAIN = "activity"
    member: Pass
    run: Count
    tally: Tally
    sent: Count
    waiting: Waiting
    served: Count
    declined: Count
    traded: Count  # when it last bought or sold, or else when the run began
    unserved: Count  # for how long since then its requests have waited or been turned away
    signature: Signature = b""


class Holding(Signed, frozen=True):
    """How many tokens a member says that it holds. `sent` is that of the Activity before it."""

    DOMAIN = "holding"
    member: Pass
    sent: Count
    tokens: Count
    signature: Signature = b""


def holding_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{counters_topic(network, member)}/{HOLDING}"


def activity_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{counters_topic(network, member)}/{ACTIVITY}"


def cut_short_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{counters_topic(network, member)}/{CUT_SHORT}"


def counters_topic(network: bytes, member: bytes | None = None) -> str:
    """One member's topic, or the filter for everyone's."""
    return f"{Topics(network).root}counters/{member.hex() if member else '+'}"
