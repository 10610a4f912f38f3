"""What a sweep varies, the values that it takes, and the seeds at each."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scripnet.designer.model.environment import require_whole
from scripnet.lab.option_table import OPTIONS, read_number
from scripnet.lab.scenario.groups import read_groups, read_settings
from scripnet.lab.scenario.strategies import GivenMix, Mix, parse_mix, spell_mix
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import duration, ends, is_range

MAX_STEPS = 10_000
_FIXED_TOO = "is swept, so it cannot be fixed too. Leave"

AXES = {name: option.kind for name, option in OPTIONS.items() if option.kind.read}
"""The options that a sweep can vary, and their kinds. It can also vary a strategy's share of
the mix, an app's setting, or a key of a group."""

# The units of the axes that are not read as an option is.
AMOUNT, TIME, PLAIN = "an amount of peers", "a time", "a number or a word"
_GROUP_UNITS = {"peers": AMOUNT, "arrive": TIME, "stay": TIME}
_GROUP_UNITS |= {name: name for name in ("threshold", "latency", "uplink", "downlink", "uptime")}


class Value(NamedTuple):
    given: Any
    """The value in the form that a single run takes as a keyword."""
    cell: float | str
    """The value as a row holds it: in seconds or bits a second, or a group's count or share."""


@dataclass(frozen=True)
class Varied:
    name: str
    unit: str
    """How its values are read and written: as those of the option so named, or one of the units."""
    strategy: Any = None
    """For a strategy of the mix, its name or its function."""
    group: str | None = None
    key: str | None = None
    """The key of that group, or with no group a setting of the app."""

    def keywords(self, fixed: Mapping[str, Any], given: Any) -> dict[str, Any]:
        """The keywords of the run at one value.

        A swept strategy comes last in the mix, so that the others keep the same peers.
        """
        if self.strategy is not None:
            return {**fixed, "mix": _amounts(fixed.get("mix")) | {self.strategy: given}}
        if self.key is None:
            return {**fixed, self.name: given}
        if self.group is None:
            return {**fixed, "settings": read_settings(fixed.get("settings")) | {self.key: given}}
        groups = read_groups(fixed.get("groups"))
        return {**fixed, "groups": groups | {self.group: {**groups[self.group], self.key: given}}}

    def read(self, item: Any) -> Value:
        item = item.item() if isinstance(item, np.generic) else item
        item = item.strip() if isinstance(item, str) else item
        if self.unit == AMOUNT:
            amount = read_number(self.name, str(item).removesuffix("%"), "0%,10%,30% or 0..4")
            return Value(item, amount / 100) if str(item).endswith("%") else Value(amount, amount)
        if self.group and (is_range(item) or isinstance(item, tuple)):  # each peer draws from it
            return Value(item, "..".join(map(str, ends(self.name, item))))
        if self.unit == TIME:
            if (length := 0 if re.fullmatch(r"0[smh]?", str(item)) else duration(item)) is None:
                raise BadInput(f"the values of {self.name} are times, as in 5m, not {item!r:.40}")
            return Value(item, float(length))
        if self.unit == PLAIN:
            return Value(item, _number_or_word(item))
        kind = AXES[self.unit]
        assert kind.read
        cell = kind.read(self.name, item)
        return Value(item if kind.has_unit else cell, cell)


def find_varied(parameter: Any, fixed: Mapping[str, Any]) -> Varied:
    """`parameter` names an option, `GROUP.KEY`, a strategy or a setting, or is a strategy.

    `set.NAME` is a setting even if an option, a strategy or a column has its name.
    """
    if callable(parameter):
        *_, name = spell_mix(_amounts(fixed.get("mix")) | {parameter: 0})[1]
        return _strategy(name, parameter, fixed)
    text = str(parameter).strip()
    if (name := text.lower().replace("-", "_")) in AXES:
        if name in fixed:
            raise BadInput(f"{name} {_FIXED_TOO} out {OPTIONS[name].flag}")
        return Varied(name, name)
    group, _, key = text.rpartition(".")
    if group in (groups := read_groups(fixed.get("groups"))):
        key = key.replace("-", "_")
        unit = _GROUP_UNITS.get(key, PLAIN)
        if unit == TIME and "app" not in fixed:  # it then counts rounds
            unit = PLAIN
        # A group cannot be described without its amount, so that alone may be overridden.
        if key != "peers" and key in groups[group]:
            raise BadInput(f"{text} {_FIXED_TOO} {key} out of --group {group}")
        return Varied(f"{group}.{key}", unit, group=group, key=key)
    if group not in ("", "set") and key.replace("-", "_").isidentifier():
        known = f"the groups are {', '.join(groups)}" if groups else "there is no group"
        raise BadInput(f"{text[:40]} is a key of a group, but {known}. Add --group {group[:40]}=N")
    mix: Mix = ()
    with suppress(BadInput):
        mix = parse_mix(f"{text.lower().replace('=', '?')}=1", 2)
    if len(mix) == 1:
        return _strategy(mix[0][0], mix[0][0], fixed)
    if "app" in fixed and (key := key.replace("-", "_")).isidentifier():
        if key in read_settings(fixed.get("settings")):
            raise BadInput(f"{key} {_FIXED_TOO} it out of --set")
        return Varied(f"set.{key}" if group else key, PLAIN, key=key)
    raise BadInput(
        f"a sweep varies one of {', '.join(AXES)}, a strategy of the mix such as free-rider or "
        f"threshold-3, a group's GROUP.KEY or, with --app, a setting, not {parameter!r:.40}"
    )


def read_values(varied: Varied, values: Any, steps: int, peers: Callable[[], int]) -> list[Value]:
    """Read a sweep's values from a list, or from text that is a list or a range.

    `peers` gives the number of peers. It is called only for a range of a group's shares.
    """
    if is_stepped(varied, values):
        return _steps(varied, values, steps, peers)
    listed = values.split(",") if isinstance(values, str) else values
    if not isinstance(listed, Iterable) or not (found := [varied.read(item) for item in listed]):
        raise BadInput("a sweep needs values: a list, as in [2, 5, 10], or a range, as in '2..10'")
    return _all_alike(varied, found)


def is_stepped(varied: Varied, values: Any) -> bool:
    """Whether the values are a range to divide. A group's key may list ranges to draw from."""
    return is_range(values) and not (varied.group and "," in values)


def spell(unit: str, cell: Any) -> str:
    """A value as the command takes it."""
    if isinstance(cell, str):
        return cell
    if unit in AXES and (with_unit := AXES[unit].spell):
        return with_unit(cell)
    if unit == TIME and cell:
        length, letter = next(
            ((n, s) for n, s in ((3600, "h"), (60, "m")) if not cell % n), (1, "s")
        )
        return f"{cell / length:.10g}{letter}"
    if not isinstance(cell, float):
        return str(cell)
    return f"{100 * cell:.4g}%" if unit == AMOUNT else f"{cell:.10g}"


def spell_point(units: Mapping[str, str], row: Mapping[str, Any]) -> str:
    """Where a row lies on those axes, as in `supply 2, crowd.stay 5m`."""
    return ", ".join(f"{name} {spell(unit, row[name])}" for name, unit in units.items())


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
    require_whole("the number of steps", steps, 2, MAX_STEPS)
    name = varied.name
    first, last = _all_alike(varied, [varied.read(end) for end in ends(name, text)])
    if isinstance(last.cell, str):
        raise BadInput(f"the values of {name} are words, so list them with commas: not {text!r}")
    if not -math.inf < (low := float(first.cell)) < (high := float(last.cell)) < math.inf:
        raise BadInput(f"a range goes from a low to a higher finite number, not {text}")
    spaced = np.linspace(low, high, steps).tolist()
    if varied.unit == AMOUNT and isinstance(last.cell, float):
        if not 0 <= low < high <= 1:
            raise BadInput(f"shares of the peers go from 0% to 100%, unlike {text}")
        size = peers()
        counts = dict.fromkeys(round(share * size) for share in spaced)
        return [Value(count, count / size) for count in counts]
    inner = [round(v) if isinstance(last.cell, int) else float(f"{v:.14g}") for v in spaced[1:-1]]
    with_unit = AXES[varied.unit].spell if varied.unit in AXES else None
    between = (varied.read(with_unit(v) if with_unit else v) for v in inner)
    return list({value.cell: value for value in (first, *between, last)}.values())


def _all_alike(varied: Varied, values: list[Value]) -> list[Value]:
    """A column holds one kind: words, counts, or shares and fractions. A bare 0 may be a share."""
    if any(isinstance(value.cell, str) for value in values):
        return [Value(given, spell(varied.unit, cell)) for given, cell in values]
    if varied.unit in AXES or not any(isinstance(value.cell, float) for value in values):
        return values
    if varied.unit == AMOUNT and any(
        value.cell and isinstance(value.cell, int) for value in values
    ):
        raise BadInput(
            f"give {varied.name} only counts, as in 0,2,4, or only shares, as in 0%,10%,30%"
        )
    return [Value(given, float(cell)) for given, cell in values]


def _number_or_word(item: Any) -> float | str:
    with suppress(BadInput):
        if math.isfinite(number := read_number("", item)):
            return number
    return str(item)


def _strategy(name: str, strategy: Any, fixed: Mapping[str, Any]) -> Varied:
    if strategy in _amounts(fixed.get("mix")):
        raise BadInput(f"{name} {_FIXED_TOO} it out of --mix")
    return Varied(name, AMOUNT, strategy)


def _amounts(mix: GivenMix | None) -> dict[Any, Any]:
    """A mix as a dict, to which a function can be added."""
    if not isinstance(mix, str):
        spell_mix(None if isinstance(mix, Mapping) else mix)  # refuses what is no mix at all
        return dict(mix or {})
    parts = [part.partition("=") for part in mix.split(",")]
    if len(amounts := {name.strip(): amount for name, _, amount in parts}) < len(parts):
        raise BadInput("--mix names a strategy twice")
    return amounts
