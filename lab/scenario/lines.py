"""Reads the options for the peers' lines to the broker. Hosts import this, so it has no numpy."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from random import Random
from typing import Any, NamedTuple

from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import ends

# At each step of a run, a peer has this chance to draw anew whether it is online.
REDRAWN = 0.2
STEP = 1.0  # seconds in such a step, where a run has no rounds
UNSHAPED = "The lines lead only to the broker: an app's own transport is not shaped."
_BURST = 128_000  # bits that may queue on a line ahead of one message of a trade


class Quantity(NamedTuple):
    """A property of a line, which is always written with a unit."""

    name: str
    example: str
    units: Mapping[str, float]
    """The units in which values are shown, and the size of each, from the smallest up."""
    other_units: Mapping[str, float]
    least: float
    most: float

    def parse(self, text: object) -> float:
        units = {**self.units, **self.other_units}
        found = re.fullmatch(r"(\d{1,15}(?:\.\d{1,15})?|\.\d{1,15}) *(\S+?)(?:/s)?", _word(text))
        # "Mb" is bits to some and bytes to others, so only a capital B is taken for bytes.
        unit = found and next((u for u in units if _same_unit(u, found[2])), None)
        if not (found and unit):
            raise BadInput(
                f"cannot read {_word(text)[:40]!r} as --{self.name}. Give a number and a unit "
                f"({', '.join(units)}), as in {self.example}"
            )
        if not self.least <= (value := float(found[1]) * units[unit]) <= self.most:
            limits = f"{self.spell(self.least)} to {self.spell(self.most)}"
            raise BadInput(f"--{self.name} is from {limits}, not {_word(text)}")
        return value

    def parse_range(self, given: object) -> tuple[float, float]:
        """From one value, `LOW..HIGH`, or a pair."""
        # After a unit, a third dot can only begin a fraction, as in 20ms...5s.
        written = given.replace("...", "..0.") if isinstance(given, str) else given
        low, high = map(self.parse, ends(f"--{self.name}", written))
        if low > high:
            raise BadInput(f"a range for --{self.name} is LOW..HIGH, not {given!r:.40}")
        return low, high

    def spell(self, value: float) -> str:
        fitting = [unit for unit, worth in self.units.items() if worth <= value]
        unit = fitting[-1] if fitting else next(iter(self.units))
        return f"{value / self.units[unit]:f}".rstrip("0").rstrip(".") + unit


def _word(text: object) -> str:
    return str(text).strip()


def _same_unit(unit: str, typed: str) -> bool:
    return unit.lower() == typed.lower() and not (unit.endswith("B") and typed.endswith("b"))


def _rate(name: str, example: str) -> Quantity:
    bits = {"kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9}
    others = {"kbps": 1e3, "Mbps": 1e6, "Gbps": 1e9, "kB": 8e3, "MB": 8e6, "GB": 8e9}
    return Quantity(name, example, bits, others | {"KiB": 8 << 10, "MiB": 8 << 20}, 8e3, 1e12)


QUANTITIES = {
    each.name: each
    for each in (
        Quantity("latency", "80ms", {"ms": 1e-3, "s": 1.0}, {}, 0.0, 5.0),
        _rate("uplink", "2Mbit"),
        _rate("downlink", "20Mbit"),
    )
}

Line = dict[str, float]
"""One peer's line: its latency in seconds for a round trip, and its rates in bits a second.

A quantity that is missing sets no limit.
"""


@dataclass(frozen=True)
class Lines:
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    """By quantity, the least and the most that a peer may draw."""
    uptime: float = 1.0
    direct: bool = False
    """Whether each peer also listens for direct connections, and buys over them."""

    def __post_init__(self) -> None:
        uptime: object = self.uptime
        if isinstance(uptime, bool) or not (isinstance(uptime, Real) and 0 < self.uptime <= 1):
            raise BadInput(f"the uptime is above 0 and at most 1, as in 0.5, not {uptime!r:.40}")
        if not isinstance(self.direct, bool):
            raise BadInput(f"direct is True or False, not {self.direct!r:.40}")
        if self.direct:
            self.refuse_if_slow("direct")

    @classmethod
    def from_options(cls, given: Mapping[str, Any]) -> "Lines":
        named = (name for name in QUANTITIES if given.get(name) is not None)
        ranges = {name: QUANTITIES[name].parse_range(given[name]) for name in named}
        uptime = 1.0 if given.get("uptime") is None else given["uptime"]
        return cls(ranges, uptime, given.get("direct", False))

    def refuse_if_slow(self, option: str) -> None:
        """With shaped lines, refuse an option whose direct connections would bypass them."""
        if name := next(iter(self.ranges), None):
            raise BadInput(
                f"--{name} shapes only the line to the broker, which a direct connection would "
                f"bypass at full speed: leave out --{option} or --{name}"
            )

    @property
    def slow(self) -> bool:
        return bool(self.ranges)

    @property
    def trip(self) -> float:
        """Seconds to allow for a round trip on the slowest line that a peer may draw."""
        rates = [low for name, (low, _) in self.ranges.items() if name != "latency"]
        return self.ranges.get("latency", (0, 0))[1] + _BURST / min(rates, default=math.inf)

    def draw(self, seed: int, peer: int) -> Line:
        """Draw one peer's line, uniformly from each range. No draw depends on the other options."""
        return {
            name: low if low == high else _rounded(low, high, Random(f"{name}/{seed}/{peer}"))
            for name, (low, high) in self.ranges.items()
        }

    def describe(self) -> list[str]:
        described = [
            f"{name} {'..'.join(map(QUANTITIES[name].spell, dict.fromkeys(pair)))}"
            for name, pair in self.ranges.items()
        ]
        if self.uptime < 1:
            described.append(f"uptime {self.uptime:g}")
        if self.direct:
            described.append("direct connections")
        return described

    def to_json(self) -> dict[str, Any]:
        ranges = {name: list(pair) for name, pair in self.ranges.items()}
        return dict.fromkeys(QUANTITIES) | ranges | {"uptime": self.uptime}


def _rounded(low: float, high: float, random: Random) -> float:
    """A uniform draw, rounded to three digits so that it is easy to read in a table."""
    value = random.uniform(low, high)
    return min(max(round(value, 2 - math.floor(math.log10(value or 1))), low), high)
