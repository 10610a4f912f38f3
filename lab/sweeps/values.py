"""What a sweep varies, the values that it takes, and the seeds at each."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from scripnet.designer.model.environment import require_whole
from scripnet.lab.options import Options, read_seconds
from scripnet.lab.scenario.lines import QUANTITIES
from scripnet.lab.scenario.population import read_half_life
from scripnet.lab.scenario.strategies import GivenMix, parse_mix, spell_mix
from scripnet.protocol.errors import BadInput

MAX_STEPS = 10_000

_TYPES = {name: get_args(hint) or (hint,) for name, hint in get_type_hints(Options).items()}
REAL = tuple(name for name, types in _TYPES.items() if float in types)
WHOLE = tuple(name for name, types in _TYPES.items() if int in types and name not in REAL)
WORDS = ("method", "start")
OPTIONS = (*REAL, *WHOLE, *WORDS, *QUANTITIES)
"""The options that a sweep can vary. It can also vary a group of the mix."""


class Value(NamedTuple):
    given: Any
    """The value in the form that a single run takes as a keyword."""
    cell: float | str
    """The value as a row holds it: in seconds or bits a second, or a group's count or share."""


@dataclass(frozen=True)
class Varied:
    name: str
    strategy: Any = None
    """For a group of the mix, its name or its function."""

    def keywords(self, fixed: Mapping[str, Any], given: Any) -> dict[str, Any]:
        """The keywords of the run at one value.

        A swept group comes last in the mix, so that the other groups keep the same peers.
        """
        if self.strategy is None:
            return {**fixed, self.name: given}
        return {**fixed, "mix": _amounts(fixed.get("mix")) | {self.strategy: given}}

    def read(self, item: Any) -> Value:
        item = item.item() if isinstance(item, np.generic) else item
        item = item.strip() if isinstance(item, str) else item
        if self.name in QUANTITIES:
            return Value(item, QUANTITIES[self.name].parse(item))
        if self.name == "half_life":
            return Value(item, read_half_life(item))
        if self.name in WORDS:
            return Value(word := str(item).lower(), word)
        if self.strategy is not None:
            amount = _number(self.name, str(item).removesuffix("%"), "0%,10%,30% or 0..4")
            if str(item).endswith("%"):
                return Value(item, amount / 100)
            return Value(amount, amount)
        number = read_seconds(item) if self.name == "seconds" else _number(self.name, item)
        number = int(number) if self.name in WHOLE and number % 1 == 0 else number
        number = float(number) if self.name in REAL else number
        return Value(number, number)


def find_varied(parameter: Any, fixed: Mapping[str, Any]) -> Varied:
    """`parameter` is an option's name, or a strategy: its name or its function."""
    if callable(parameter):
        *_, name = spell_mix(_amounts(fixed.get("mix")) | {parameter: 0})[1]
        varied = Varied(name, parameter)
    elif (name := str(parameter).strip().lower()).replace("-", "_") in OPTIONS:
        varied = Varied(name := name.replace("-", "_"))
    else:
        try:
            ((name, _),) = parse_mix(f"{name.replace('=', '?')}=1", 2)
        except BadInput:
            raise BadInput(
                f"a sweep varies one of {', '.join(OPTIONS)}, or a strategy of the mix such as "
                f"free-rider or threshold-3, not {parameter!r:.40}"
            ) from None
        varied = Varied(name, name)
    if varied.strategy in _amounts(fixed.get("mix")) if varied.strategy else name in fixed:
        place = "it out of --mix" if varied.strategy else f"out --{name.replace('_', '-')}"
        raise BadInput(f"{name} is swept, so it cannot be fixed too. Leave {place}")
    return varied


def is_range(values: object) -> bool:
    return isinstance(values, str) and ".." in values


def read_values(varied: Varied, values: Any, steps: int, peers: Callable[[], int]) -> list[Value]:
    """Read a sweep's values from a list, or from text that is a list or a range.

    `peers` gives the number of peers. It is called only for a range of a group's shares.
    """
    if is_range(values):
        return _steps(varied, values, steps, peers)
    listed = values.split(",") if isinstance(values, str) else values
    if not isinstance(listed, Iterable) or not (found := [varied.read(item) for item in listed]):
        raise BadInput("a sweep needs values: a list, as in [2, 5, 10], or a range, as in '2..10'")
    return _all_alike(varied, found)


def spell(name: str, cell: Any) -> str:
    """A value as the command takes it."""
    if name in QUANTITIES:
        return QUANTITIES[name].spell(cell)
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.10g}" if name in OPTIONS else f"{100 * cell:.4g}%"


def read_seeds(seeds: int | str | Iterable[int], first: int | None) -> tuple[int, ...]:
    """From a count that starts at `first`, a list, or text such as `5`, `1,4,9` or `1..10`."""
    if isinstance(seeds, str):
        if ends := re.fullmatch(r"(\d{1,30})\.\.(\d{1,30})", seeds):
            require_whole("the number of seeds", int(ends[2]) - int(ends[1]) + 1, 1, MAX_STEPS)
            seeds = range(int(ends[1]), int(ends[2]) + 1)
        elif re.fullmatch(r"\d{1,30}(, *\d{1,30})*", seeds):
            seeds = [int(seed) for seed in seeds.split(",")] if "," in seeds else int(seeds)
        else:
            raise BadInput(
                "--seeds is a count, a list or a range, as in 5 or 1,4,9 or 1..10, "
                f"not {seeds[:40]!r}"
            )
    if not isinstance(seeds, Iterable):
        require_whole("the number of seeds", seeds, 1, MAX_STEPS)
        require_whole("the seed", first := 1 if first is None else first, 0)
        seeds = range(first, first + seeds)
    elif first is not None:
        raise BadInput("--seed is where a count of --seeds starts, but these are listed: drop it")
    chosen = list(seeds)
    require_whole("the number of seeds", len(chosen), 1, MAX_STEPS)
    for seed in chosen:
        require_whole("a seed", seed, 0)
    return tuple(dict.fromkeys(map(int, chosen)))


def _steps(varied: Varied, text: str, steps: int, peers: Callable[[], int]) -> list[Value]:
    """Evenly spaced, ends included. What must be whole is rounded, and repeats are dropped."""
    name, ends = varied.name, text.split("..")
    if name in WORDS:
        raise BadInput(f"the values of {name} are words, so list them with commas: not {text!r}")
    if len(ends) > 2 or "..." in text or not all(ends):
        raise BadInput(f"a range for {name} is two values and two dots, LOW..HIGH, not {text!r}")
    require_whole("the number of steps", steps, 2, MAX_STEPS)
    first, last = _all_alike(varied, [varied.read(end) for end in ends])
    if not -math.inf < (low := float(first.cell)) < (high := float(last.cell)) < math.inf:
        raise BadInput(f"a range goes from a low to a higher finite number, not {text}")
    spaced = np.linspace(low, high, steps).tolist()
    if varied.strategy is not None and isinstance(last.cell, float):
        if not 0 <= low < high <= 1:
            raise BadInput(f"shares of the peers go from 0% to 100%, unlike {text}")
        size = peers()
        counts = dict.fromkeys(round(share * size) for share in spaced)
        return [Value(count, count / size) for count in counts]
    inner = [round(v) if isinstance(last.cell, int) else float(f"{v:.14g}") for v in spaced[1:-1]]
    between = (varied.read(spell(name, v) if name in QUANTITIES else v) for v in inner)
    return list({value.cell: value for value in (first, *between, last)}.values())


def _all_alike(varied: Varied, values: list[Value]) -> list[Value]:
    """A group's column holds counts or shares, never both. A bare 0 may be either."""
    if varied.strategy is None or not any(isinstance(value.cell, float) for value in values):
        return values
    if any(value.cell and isinstance(value.cell, int) for value in values):
        raise BadInput(
            f"give {varied.name} only counts, as in 0,2,4, or only shares, as in 0%,10%,30%"
        )
    return [Value(given, float(cell)) for given, cell in values]


def _number(name: str, item: Any, example: str = "2,5,10 or 0.1..0.5") -> float:
    """An int if it is written as one."""
    with suppress(ValueError):
        if abs(whole := int(str(item))) < 1e300:  # beyond that it cannot become a float
            return whole
    with suppress(ValueError):
        return float(str(item))
    hint = ". Write a share, with no percent sign" if "%" in str(item) else ""
    raise BadInput(f"the values of {name} are numbers, as in {example}, not {item!r:.40}{hint}")


def _amounts(mix: GivenMix | None) -> dict[Any, Any]:
    """A mix as a dict, to which a function can be added."""
    if not isinstance(mix, str):
        spell_mix(None if isinstance(mix, Mapping) else mix)  # refuses what is no mix at all
        return dict(mix or {})
    parts = [part.partition("=") for part in mix.split(",")]
    if len(amounts := {name.strip(): amount for name, _, amount in parts}) < len(parts):
        raise BadInput("--mix names a strategy twice")
    return amounts
