"""The messages between a lab and its hosts, which run its nodes.

The lab sends an `Order`, and a host sends `News`. A peer is named by its number in the scenario.
"""

from functools import partial
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING

import msgspec

from scripnet.lab.scenario.lines import Line, Lines
from scripnet.lab.scenario.schedule import Schedule
from scripnet.lab.scenario.strategies import COMPLIANT
from scripnet.node.membership.status import Status
from scripnet.node.stats import RequestRecord
from scripnet.protocol.counters import Waiting
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:  # a host must start without numpy
    from scripnet.lab.scenario.scenario import Scenario

BLOCKED = 15.0  # seconds for which an app may block its event loop
STARTING = 120.0  # seconds to import an app and connect
SETTLING = 10.0  # seconds for a payment to reach its wallet
HOST_VARIABLE = "SCRIPNET_HOST"  # in the environment: where the other peers reach this one


class Setup(msgspec.Struct, omit_defaults=True):
    """All that one member is told about itself, in a lab, in a Compose project or by `run`.

    The paths are as its host sees them.
    """

    peer: int
    home: str = ""
    seed: int = 1
    threshold: int | None = None  # None keeps to the charter's
    strategy: str = COMPLIANT
    stakes: tuple[float, float] | None = None  # the ratio and half-life of one that best-responds
    line: Line = {}
    schedule: Schedule | None = None  # None stays online; in a lab, `Attend` gives each step
    folder: str = ""  # an app's working folder
    direct: bool = False  # it buys directly from the sellers that listen
    unbound: bool = False  # it is part of a baseline, in which tokens must never bind
    group: str = ""  # empty for a peer in no group
    settings: dict[str, str] = {}  # the app's, as they were written


def setups(scenario: "Scenario") -> list[Setup]:
    """Each peer's part of the scenario. The paths are left to the place where it runs."""
    # Other peers keep to the charter, which outlasts the scenario when a Compose project grows.
    own_thresholds = scenario.population or scenario.unbound
    thresholds, stakes = scenario.thresholds.tolist(), scenario.best_responders()
    lines, schedule = list(scenario.drawn_lines()), scenario.schedule
    return [
        Setup(
            peer,
            seed=scenario.seed,
            threshold=thresholds[peer]
            if own_thresholds or scenario.traits_of(group).threshold
            else None,
            strategy=scenario.strategy_of(group),
            stakes=stakes.get(peer),
            line=lines[peer],
            schedule=schedule if schedule.changes else None,
            direct=scenario.lines.direct,
            unbound=scenario.unbound,
            group="" if group == COMPLIANT and group not in scenario.traits else group,
            settings={**scenario.settings, **scenario.traits_of(group).settings},
        )
        for peer, group in enumerate(scenario.memberships)
    ]


def drawn_setups(
    homes: list[Path], lines: Lines, threshold: int | None, direct: bool
) -> dict[Path, Setup]:
    """For `run`. The seed is new each time, or separate commands would come and go together."""
    seed = Random().getrandbits(32)
    schedule = Schedule(seed, len(homes), lines.uptime, all_begin_online=True)
    shared = partial(Setup, seed=seed, threshold=threshold, schedule=schedule, direct=direct)
    return {home: shared(n, str(home), line=lines.draw(seed, n)) for n, home in enumerate(homes)}


def read_setup(text: str, home: Path) -> Setup:
    try:
        return msgspec.structs.replace(msgspec.json.decode(text, type=Setup), home=str(home))
    except msgspec.DecodeError as error:
        raise BadInput(f"cannot read --setup: {error}. Write the project again") from None


class _HostOrder(msgspec.Struct, tag=True, kw_only=True, omit_defaults=True):
    """An order from the lab to a host.

    The host answers with a `Done` of the same `ref`, except to `AskForEcho`, `Expect` and `SetAge`.
    """

    ref: int = 0


class Start(_HostOrder):
    """Load the app, if there is one, and bring the nodes up."""

    members: list[Setup]
    broker: str
    app: str | None = None  # a file's path, or a name among `functions`
    # The user's strategy and app functions by name, as pickled by `pickling.pack`.
    functions: dict[str, bytes] = {}
    names: list[str] = []  # the names from a roster, which the user's strategies see
    trip: float = 0.0  # seconds for a round trip on the slowest line of the whole lab


class Go(_HostOrder):
    """The run begins: call the app at each peer that is online."""


class AskForEcho(_HostOrder):
    """Have a peer ask another for `echo`. The answer is an `Ended`."""

    peer: int
    server: str
    again: bool = False  # it is a later try of the same request


class Expect(_HostOrder):
    """Send a peer's `PeerState` once it holds so many tokens, or when that takes too long."""

    peer: int
    holding: int


class Forecast(_HostOrder):
    """Tell the peers that best-respond how often the community's members ask."""

    rate: float


class SetAge(_HostOrder):
    """Set a peer's `History.age` to what the trace's clock says, then send its `PeerState`."""

    peer: int
    age: float


class Attend(_HostOrder):
    """Stop the members with these ids, and start any others that were stopped."""

    away: set[str]


class Notice(_HostOrder):
    """Answer once the running nodes have heard which witnesses came and went."""


class Count(_HostOrder):
    """Answer with each peer's `PeerState`."""


class Stop(_HostOrder):
    """The run is over: cancel the apps. Nodes stay up, since payments may still need them."""


class Inspect(_HostOrder):
    """Answer with the status of the wallet in each of these homes."""

    homes: list[str]


Order = (
    Start | Go | AskForEcho | Expect | Forecast | SetAge | Attend | Notice | Count | Stop | Inspect
)


class PeerState(msgspec.Struct, tag=True, omit_defaults=True):
    peer: int
    holding: int
    served: int = 0
    declined: int = 0
    own_strategy: bool = False  # its app has set one
    ran_short: bool = False  # in a baseline, it has been without a token to spend


class HostLoad(msgspec.Struct):
    """How busy a host was between `Go` and `Stop`."""

    busy: float  # the share of one core
    lag: float  # the mean seconds by which a timer was late


class Done(msgspec.Struct, tag=True, omit_defaults=True):
    """The answer to an order. One with an `error` may also come unasked, and ends the run."""

    ref: int = 0
    ids: dict[int, str] = {}
    standings: list[PeerState] = []
    wallets: list[Status] = []
    load: HostLoad | None = None
    error: str | None = None
    bad_input: bool = False


class Ended(msgspec.Struct, tag=True, omit_defaults=True):
    """A request has ended, whoever made it. The record's `began` is in Unix time."""

    peer: int
    record: RequestRecord
    holding: int
    absence: str | None = None  # the name of the `Absence` that made an `AskForEcho` fail


class UnderWay(msgspec.Struct, tag=True):
    """How many of an app's requests are open, and how many of those wait.

    The lab times the waiting by this, and counts the requests if their host dies.
    """

    peer: int
    requests: int
    waiting: Waiting


class Fault(msgspec.Struct, tag=True):
    """A peer's app has failed."""

    peer: int
    what: str


class Reading(msgspec.Struct, tag=True):
    """A peer's app has called `record`."""

    peer: int
    time: float  # the second of the run
    name: str
    value: float


News = Done | Ended | PeerState | UnderWay | Fault | Reading
