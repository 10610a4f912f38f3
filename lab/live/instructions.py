"""What a lab and its workers say to each other: one JSON line out, one back."""

import msgspec

from scripnet.node.membership.status import Status

Timing = tuple[float | None, float | None]
SETTLING = 10.0  # seconds for a payment to reach its wallet


class Start(msgspec.Struct, tag=True):
    homes: list[str]
    broker: str
    strategies: list[str] = []  # one for each home; with none, all comply
    functions: dict[str, bytes] = {}  # the strategies that are the user's own, packed
    names: list[str] = []  # a roster's, for those strategies to see
    thresholds: list[int] = []  # one for each home; with none, all keep the charter's


class Ask(msgspec.Struct, tag=True):
    place: int  # the client's, among this worker's homes
    server: str


class Expect(msgspec.Struct, tag=True):
    """Report once a node holds so many tokens, or when that takes too long."""

    place: int
    holding: int


class Attend(msgspec.Struct, tag=True):
    """Stop the nodes with these ids, and start any others that were stopped."""

    away: set[str]


class Notice(msgspec.Struct, tag=True):
    """Answer once the running nodes have heard which witnesses came and went."""


class Count(msgspec.Struct, tag=True):
    pass


class Inspect(msgspec.Struct, tag=True):
    pass


Instruction = Start | Ask | Expect | Attend | Notice | Count | Inspect


class Report(msgspec.Struct, omit_defaults=True):
    """The answer to an instruction. An outcome is the name of an `Outcome` or an `Absence`."""

    ids: list[str] = []
    place: int = 0  # `Ask` and `Expect` are answered in any order
    outcome: str | None = None
    timing: Timing = (None, None)  # the request's start and length
    holdings: list[int] = []
    statuses: list[Status] = []
    error: str | None = None
