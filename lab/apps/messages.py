"""What a lab and the host of one peer say to each other, a JSON line each."""

import msgspec

from scripnet.node.membership.status import Status

BLOCKED = 15.0  # seconds for which an app may keep its loop from turning
STARTING = 120.0  # seconds to import the app and connect


class Start(msgspec.Struct, tag=True):
    """Import the app and bring the node up. The paths are as the host sees them."""

    home: str
    broker: str
    app: str | None  # None for a member that only witnesses
    folder: str
    seed: str
    threshold: int | None = None


class Go(msgspec.Struct, tag=True):
    """Call `main`."""


class Stop(msgspec.Struct, tag=True):
    """Cancel `main`. The node stays up, since others' payments may still need it."""


class Leave(msgspec.Struct, tag=True):
    """Stop the node, if there is one, and answer with the wallet."""

    home: str


Order = Start | Go | Stop | Leave


class Done(msgspec.Struct, tag=True):
    """The answer to `Start`, `Stop` or `Leave`."""

    error: str | None = None
    bad_input: bool = False
    wallet: Status | None = None


class Counts(msgspec.Struct, tag=True):
    """A node's own counts so far, sent whenever they change."""

    holding: int
    trades: int = 0
    no_token: int = 0
    refused: int = 0
    failed: int = 0
    served: int = 0
    declined: int = 0
    complies: bool = True

    @property
    def endings(self) -> tuple[int, int, int, int]:
        """In the order of `measure.Outcome`."""
        return self.trades, self.no_token, self.refused, self.failed


class Fault(msgspec.Struct, tag=True):
    what: str


News = Done | Counts | Fault
