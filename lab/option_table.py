"""The options of an experiment, a row each. `--help` imports this, so it has no numpy.

The rows give the commands their flags, the functions their keywords, a sweep what it can vary, and
a report the command that repeats its run. What an option does is in `lab/options.py`.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from pathlib import Path
from typing import Any, NamedTuple

from scripnet.lab.scenario import groups
from scripnet.lab.scenario.lines import QUANTITIES
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import duration, parse_size

APP_SECONDS = 20

Method = StrEnum("Method", ["optimal", "balanced"])
Start = StrEnum("Start", ["steady", "even", "lopsided"])


class Scope(Enum):
    """What an option is about, which decides where it applies."""

    PROTOCOL = auto()  # `design`, `check`, `issue` and `renew` take these too
    MEMBERS = auto()  # like the protocol, these matter even to a sweep that runs nothing
    RUN = auto()
    NODES = auto()  # arrays cannot model these, so a simulation runs real nodes on a virtual clock
    REAL_TIME = auto()  # a simulation refuses these
    REPORT = auto()  # these change only what is saved of a single run


class Kind(NamedTuple):
    """How the values of an option are written and read."""

    type: Any
    """The type of the flag's value."""
    metavar: str | None = None
    read: Callable[[str, Any], Any] | None = None
    """Gives one value of the named option as a number or a word. A sweep varies only such kinds."""
    has_unit: bool = False
    """Whether a run needs a value as it was written, because the number alone lacks its unit."""
    spell: Callable[[float], str] | None = None
    """Writes a number with its unit, if a bare number would be refused."""
    gather: Callable[[list[str]], Any] | None = None
    """For a flag that may be repeated, makes one keyword of all its values."""
    scatter: Callable[[Any], list[str]] | None = None
    """The reverse of `gather`, where that makes a dict."""


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    scope: Scope
    help: str
    default: Any = None
    short: str | None = None
    needs: Mapping[str, str] = field(default_factory=dict)
    """Each option that this one needs, and what this one is for."""
    clashes: Mapping[str, str] = field(default_factory=dict)
    """Each option that this one cannot go with, and why."""
    lasting: bool = True
    """Whether it can apply to a network that runs until it is stopped, as a Compose project's."""
    secret: bool = False
    """Whether a value may hold a password, and so must never be repeated."""
    typed: str = ""
    """The flag's name, if it is not the keyword's."""

    @property
    def flag(self) -> str:
        return f"--{self.typed or self.name.replace('_', '-')}"

    def words(self, value: Any) -> list[str]:
        """The words of a command line that give this value."""
        if value is True:
            return [self.flag]
        if self.kind.scatter:
            return [word for each in self.kind.scatter(value) for word in (self.flag, each)]
        if not isinstance(value, tuple | list):
            return [self.flag, str(value)]
        if self.kind.gather:
            return [word for each in value for word in self.words(each)]
        return [self.flag, "..".join(map(str, value))]


def read_number(name: str, item: Any, example: str = "2,5,10 or 0.1..0.5") -> float:
    """An int if it is written as one."""
    with suppress(ValueError):
        if abs(whole := int(str(item))) < 1e300:  # beyond that it cannot become a float
            return whole
    with suppress(ValueError):
        return float(str(item))
    hint = ". Write a share, with no percent sign" if "%" in str(item) else ""
    raise BadInput(f"the values of {name} are numbers, as in {example}, not {item!r:.40}{hint}")


def _read_whole(name: str, item: Any) -> float:
    """A fraction is left as it is, for the option's own check to refuse."""
    number = read_number(name, item)
    return int(number) if number % 1 == 0 else number


def _read_word(name: str, item: Any) -> str:
    return str(item).lower()


def read_seconds(given: object) -> float:
    if (seconds := duration(given)) is None:
        raise BadInput(
            f"an app runs for a number of seconds above 0, as in 30, 5m or 1h, not {given!r:.40}"
        )
    return seconds


def read_half_life(given: object) -> float:
    if (length := duration(given)) is None:
        raise BadInput(f"the half-life is a time above 0, as in 90d, 12h or 600, not {given!r:.40}")
    return float(length)


def _line(name: str, metavar: str, help: str) -> Option:
    quantity = QUANTITIES[name]
    kind = Kind(str, metavar, lambda _, item: quantity.parse(item), True, quantity.spell)
    return Option(name, kind, Scope.NODES, help)


SWITCH = Kind(bool)
WHOLE = Kind(int, "N", _read_whole)
NUMBER = Kind(float, "NUMBER", lambda name, item: float(read_number(name, item)))
NUMBER_OR_RANGE = NUMBER._replace(type=str)
FILE = Kind(Path, "FILE")
_GROUPS = Kind(str, "NAME=N,KEY=VALUE", gather=groups.read_groups, scatter=groups.spell_groups)
_SETTINGS = Kind(str, "NAME=VALUE", gather=groups.read_settings, scatter=groups.spell_settings)

_WHO = {"trace": "a trace says who the members are"}

# fmt: off
_ROWS = (
    Option("ratio", NUMBER_OR_RANGE, Scope.PROTOCOL,
           "A service's benefit divided by its cost: above 1. Or a range, as in 4..6.", short="-r"),
    Option("beta", NUMBER_OR_RANGE, Scope.PROTOCOL,
           "Patience: what a gain next round is worth now, between 0 and 1. "
           "Or a range, as in 0.94..0.96."),
    Option("rho", NUMBER, Scope.PROTOCOL,
           "The share of peers that ask each round: at most 0.5.", default=0.5),
    Option("method", Kind(Method, "METHOD", _read_word), Scope.PROTOCOL,
           "optimal (the default), or balanced: the supply is half the ceiling."),
    Option("margin", NUMBER, Scope.PROTOCOL,
           "The share by which the ratio may be wrong. By default 0.02, or less if need be; "
           "0 with a range; 0.05 with a spread whose threshold is 0."),
    Option("supply", NUMBER, Scope.PROTOCOL, "Tokens per peer, on average."),
    Option("threshold", WHOLE, Scope.PROTOCOL, "Peers serve while holding this many or fewer."),
    Option("spread", NUMBER, Scope.PROTOCOL,
           "How much peers' ratios differ: 0.1 is by about a tenth. "
           "Each then keeps its own best threshold."),
    Option("tries", WHOLE, Scope.PROTOCOL,
           "How many servers a client asks before it gives up. By default 1."),
    Option("popularity", NUMBER, Scope.PROTOCOL,
           "How unequally peers are asked: at 0.5 the busiest tenth gets 22% of requests."),
    Option("activity", NUMBER, Scope.PROTOCOL, "How unequally peers ask, on the same scale."),
    Option("free_service", NUMBER, Scope.PROTOCOL,
           "The share of requests that is served outside the tokens."),
    Option("failure_rate", NUMBER, Scope.PROTOCOL,
           "The share of services that is worked for, but brings no result and no token."),
    Option("fallback", SWITCH, Scope.PROTOCOL,
           "With ranges: take the supply with the best worst case, "
           "not one threshold that holds throughout.", default=False),

    Option("peers", WHOLE, Scope.MEMBERS,
           "How many peers, without a roster. By default 16.", clashes=_WHO),
    Option("rounds", WHOLE, Scope.RUN, "How many rounds of matching.", default=200, lasting=False,
           clashes={"trace": "a trace is replayed once, from end to end",
                    "app": "an app runs for a time, which --seconds gives"}),
    Option("seed", WHOLE, Scope.RUN, "The same seed gives the same run.", default=1),
    Option("mix", Kind(str, "STRATEGY=N,...", gather=",".join), Scope.RUN,
           "Peers that do not comply, as in free-rider=2,altruist=10%. Also hoarder, "
           "threshold-K, tit-for-tat and best-response."),
    Option("groups", _GROUPS, Scope.RUN,
           "Peers with a name and their own values, as in crowd=40%,arrive=5m..6m. The keys are "
           f"{', '.join(groups.KEYS)} and the app's settings. Repeat it for each group.",
           typed="group"),
    Option("start", Kind(Start, "START", _read_word), Scope.RUN,
           "How tokens begin: steady (the steady state), even, or lopsided (held by as few "
           "peers as the ceiling allows).", default="steady"),
    Option("roster", FILE, Scope.MEMBERS,
           "A CSV whose name column labels the peers.", clashes=_WHO),
    Option("encoding", Kind(str, "NAME"), Scope.MEMBERS,
           "The code page of a roster or trace, as in cp1250, if it is not Unicode."),

    Option("out", Kind(Path, "DIR"), Scope.REPORT,
           "Write JSON, CSV and an HTML report to this folder.", lasting=False),
    Option("force", SWITCH, Scope.REPORT, "Replace an earlier report in --out.",
           default=False, lasting=False, needs={"out": "replaces a report"}),
    Option("requests", SWITCH, Scope.REPORT,
           "Also write requests.csv, a row a request, in --out.", default=False, lasting=False),

    Option("trace", FILE, Scope.RUN,
           "Replay who asked whom from this file: CSV, text or an access log, gzipped or not. "
           "Or from a folder of the files of `history --csv`.",
           lasting=False),
    Option("columns", Kind(str, "NAMES"), Scope.RUN,
           "The trace's columns in order, as in server,client,time, with - for one to skip. "
           "Or their headings, as in client=Pupil,server=Tutor.",
           lasting=False, needs={"trace": "describes a trace"}),
    Option("skip_bad_rows", SWITCH, Scope.RUN,
           "Leave out the trace's rows that cannot be read, or whose times stand apart from the "
           "rest, and count them.",
           default=False, lasting=False, needs={"trace": "is for the rows of a trace"}),
    Option("half_life", Kind(str, "TIME", lambda _, item: read_half_life(item), True), Scope.RUN,
           "The delay that halves a gain, as in 90d or 12h, in place of --beta. A bare number is "
           "in the unit of the trace's times, seconds for an app, or rounds for drawn demand."),
    Option("baseline", SWITCH, Scope.RUN,
           "Run the same seed again with tokens that never bind, and say who gained and lost.",
           default=False, lasting=False),

    Option("broker", Kind(str, "URL"), Scope.REAL_TIME,
           "The broker's URL, or a cluster's with commas between. "
           "By default the lab starts its own, whatever SCRIPNET_BROKER says.",
           lasting=False, secret=True,
           clashes={"docker": "containers run their own broker on a closed network"}),
    Option("docker", SWITCH, Scope.REAL_TIME,
           "Run each peer in a container of its own.", default=False, lasting=False),
    Option("direct", SWITCH, Scope.REAL_TIME,
           "Have every peer listen, and buy files and large results without the broker.",
           default=False),

    Option("app", FILE, Scope.NODES, "Run this Python file, which has `async def main(node)`.",
           clashes={"trace": "an app makes its own requests, and a trace lists them"}),
    Option("seconds", Kind(str, "SECONDS", lambda _, item: float(read_seconds(item))), Scope.NODES,
           f"How long the app runs, as in 90, 5m or 1h. By default {APP_SECONDS}.",
           lasting=False, needs={"app": "is how long an app runs"}),
    Option("settings", _SETTINGS, Scope.NODES,
           "Give a keyword of the app's `main` a value, as in cache=20. Repeat it for each.",
           needs={"app": "gives an app a setting"}, typed="set"),
    Option("bytes_per_token", Kind(str, "SIZE", lambda _, item: parse_size(str(item))), Scope.NODES,
           "How much of a file one token buys, as in 256KiB. By default 64MiB."),
    Option("witnesses", WHOLE, Scope.NODES,
           "Add this many members that only witness. They hold no tokens and are the whole pool.",
           default=0),
    _line("latency", "TIME",
          "The round trip of each peer's line to the broker, as in 80ms. Or a range from which "
          "each draws its own, as in 20ms..200ms."),
    _line("uplink", "RATE", "What each peer can send, as in 2Mbit or 500kB. Or a range."),
    _line("downlink", "RATE", "What each peer can receive, as in 20Mbit. Or a range."),
    Option("uptime", NUMBER, Scope.NODES,
           "Stop and start peers, so that each is online for this share."),
)
# fmt: on

OPTIONS = {option.name: option for option in _ROWS}


def named(*names: str) -> list[Option]:
    return [OPTIONS[name] for name in names]


def within(*scopes: Scope, without: Collection[str] = ()) -> list[Option]:
    return [each for each in OPTIONS.values() if each.scope in scopes and each.name not in without]


def taken_by(command: str) -> list[Option]:
    """The options of `lab`, `simulate`, `sweep` or `compose`."""
    if command == "compose":
        return [option for option in OPTIONS.values() if option.lasting]
    lacks = {"lab": None, "simulate": Scope.REAL_TIME, "sweep": Scope.REPORT}[command]
    return [option for option in OPTIONS.values() if option.scope is not lacks]


def is_unset(name: str, value: object) -> bool:
    """Whether a keyword counts as not given: a switch that is off, or 0 if that is the default."""
    if (option := OPTIONS[name]).kind is SWITCH:
        return not value
    return isinstance(value, int) and value == option.default == 0


def require_compatible(given: Collection[str]) -> None:
    """Refuse an option that lacks one it needs, or clashes with another."""
    for option in named(*given):
        for other, purpose in option.needs.items():
            if other not in given:
                raise BadInput(f"{option.flag} {purpose}: give {OPTIONS[other].flag} too")
        for other, why in option.clashes.items():
            if other in given:
                raise BadInput(f"{why}: leave out {option.flag} or {OPTIONS[other].flag}")


def refuse_real_time(given: Collection[str], remedy: str) -> None:
    for option in within(Scope.REAL_TIME):
        if option.name in given:
            raise BadInput(
                f"{option.flag} is for a run in real time. It needs real sockets, which a "
                f"simulation does not have: {remedy}"
            )
