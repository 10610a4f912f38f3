"""What a sweep varies, the values that it takes, and the seeds at each."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from scripnet.designer.model.environment import require_whole
from scripnet.lab.option_table import OPTIONS, read_number
from scripnet.lab.scenario.strategies import GivenMix, parse_mix, spell_mix
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import ends, is_range

MAX_STEPS = 10_000

AXES = {name: option.kind for name, option in OPTIONS.items() if option.kind.read}
"""The options that a sweep can vary, and their kinds. It can also vary a group of the mix."""
WORDS = tuple(name for name, kind in AXES.items() if issubclass(kind.type, Enum))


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
        if self.strategy is not None:
            amount = read_number(self.name, str(item).removesuffix("%"), "0%,10%,30% or 0..4")
            return Value(item, amount / 100) if str(item).endswith("%") else Value(amount, amount)
        kind = AXES[self.name]
        assert kind.read
        cell = kind.read(self.name, item)
        return Value(item if kind.has_unit else cell, cell)


def find_varied(parameter: Any, fixed: Mapping[str, Any]) -> Varied:
    """`parameter` is an option's name, or a strategy: its name or its function."""
    if callable(parameter):
        *_, name = spell_mix(_amounts(fixed.get("mix")) | {parameter: 0})[1]
        varied = Varied(name, parameter)
    elif (name := str(parameter).strip().lower()).replace("-", "_") in AXES:
        varied = Varied(name := name.replace("-", "_"))
    else:
        try:
            ((name, _),) = parse_mix(f"{name.replace('=', '?')}=1", 2)
        except BadInput:
            raise BadInput(
                f"a sweep varies one of {', '.join(AXES)}, or a strategy of the mix such as "
                f"free-rider or threshold-3, not {parameter!r:.40}"
            ) from None
        varied = Varied(name, name)
    if varied.strategy in _amounts(fixed.get("mix")) if varied.strategy else name in fixed:
        place = "it out of --mix" if varied.strategy else f"out {OPTIONS[name].flag}"
        raise BadInput(f"{name} is swept, so it cannot be fixed too. Leave {place}")
    return varied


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
    if name in AXES and (with_unit := AXES[name].spell):
        return with_unit(cell)
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.10g}" if name in AXES else f"{100 * cell:.4g}%"


def read_seeds(seeds: int | str | Iterable[int], first: int | None) -> tuple[int, ...]:
    """From a count that starts at `first`, a list, or text such as `5`, `1,4,9` or `1..10`."""
    if isinstance(seeds, str):
        if re.fullmatch(r"\d{1,30}\.\.\d{1,30}", seeds):
            low, high = map(int, ends("--seeds", seeds))
            require_whole("the number of seeds", high - low + 1, 1, MAX_STEPS)
            seeds = range(low, high + 1)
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
    if (name := varied.name) in WORDS:
        raise BadInput(f"the values of {name} are words, so list them with commas: not {text!r}")
    require_whole("the number of steps", steps, 2, MAX_STEPS)
    first, last = _all_alike(varied, [varied.read(end) for end in ends(name, text)])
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
    with_unit = AXES[name].spell if name in AXES else None
    between = (varied.read(with_unit(v) if with_unit else v) for v in inner)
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


def _amounts(mix: GivenMix | None) -> dict[Any, Any]:
    """A mix as a dict, to which a function can be added."""
    if not isinstance(mix, str):
        spell_mix(None if isinstance(mix, Mapping) else mix)  # refuses what is no mix at all
        return dict(mix or {})
    parts = [part.partition("=") for part in mix.split(",")]
    if len(amounts := {name.strip(): amount for name, _, amount in parts}) < len(parts):
        raise BadInput("--mix names a strategy twice")
    return amounts
