"""A group is some peers with a name and their own values. Hosts import this, so it has no numpy.

A mix is the case in which the name is a strategy, and there are no other values.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from scripnet.lab.scenario.lines import QUANTITIES, Lines
from scripnet.lab.scenario.strategies import APP, COMPLIANT, conduct, spell_mix, usual_name
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import duration, ends, has_unit

KEYS = ("strategy", "tokens", "threshold", *QUANTITIES, "uptime", "arrive", "stay")
"""The keys of a group, beside `peers`. Any other key is a setting of the app."""

GivenGroups = Mapping[str, Any] | str | list[str]
"""By name, each group's values or just its amount. Or the text of one `--group`, or of several."""
GivenSettings = Mapping[str, Any] | str | list[str]

_NEXT_KEY = re.compile(r",(?=\s*[\w-]+\s*=)")  # any other comma is part of a value
_EXAMPLE = "--group seeders=3,uplink=50Mbit"
_MOST = 10**9


@dataclass(frozen=True)
class Traits:
    """A group's own values. Each pair is the least and the most that one of its peers may draw."""

    strategy: str = COMPLIANT
    tokens: tuple[int, int] | None = None
    threshold: tuple[int, int] | None = None
    lines: Lines | None = None
    arrive: tuple[float, float] | None = None
    stay: tuple[float, float] | None = None
    settings: Mapping[str, str] = field(default_factory=dict, hash=False)
    written: str = field(default="", compare=False)
    """The values as the user gave them, for a report."""

    @property
    def visits(self) -> bool:
        """Whether its peers arrive late or leave for good."""
        return bool(self.stay or (self.arrive and self.arrive[1]))


def read_groups(given: GivenGroups | None) -> dict[str, dict[str, Any]]:
    """Each group's values by its name, from any form that a user may give. They stay unread."""
    listed: Iterable[tuple[Any, Any]]
    if isinstance(given, Mapping):
        listed = given.items()
    else:
        listed = map(_split, _texts(given, "groups", "{'seeders': {'peers': 3}}"))
    groups: dict[str, dict[str, Any]] = {}
    for typed, values in listed:
        if (name := _read_name(typed)) in groups:
            raise BadInput(f"--group names {name} twice")
        own = values if isinstance(values, Mapping) else {"peers": values}
        groups[name] = {_key(key): value for key, value in own.items() if value is not None}
        if "peers" not in groups[name]:
            raise BadInput(f"the group {name} needs its peers, as in {{'peers': 3}} or '40%'")
    return groups


def read_settings(given: GivenSettings | None) -> dict[str, str]:
    """Each setting as text, which is how it travels to a peer."""
    if isinstance(given, Mapping):
        return {_key(name): str(value) for name, value in given.items()}
    return _pairs(_texts(given, "settings", "{'cache': 20}"), "--set cache=20")


def spell_groups(groups: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The text of a `--group` for each."""
    return [
        ",".join([spell_mix({name: values["peers"]})[0] or "", *_spell_values(values)])
        for name, values in groups.items()
    ]


def spell_settings(settings: Mapping[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in settings.items()]


def can_be_typed(groups: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether a command line can give these groups."""
    values = (value for own in groups.values() for value in own.values())
    return not any(callable(value) or _NEXT_KEY.search(str(value)) for value in values)


def strategy_named(name: str, values: Mapping[str, Any]) -> Any:
    """A group's strategy, as a name or a function."""
    own = values.get("strategy", name if _is_strategy(name) else COMPLIANT)
    return own if callable(own) else usual_name(str(own).strip())


def read_traits(
    name: str, values: Mapping[str, Any], strategy: str, lines: Lines, in_seconds: bool
) -> Traits:
    """`lines` are the run's, which the group keeps where it has no value of its own."""
    named = {"strategy": strategy} if "strategy" in values else {}  # in place of a function
    try:
        if _is_strategy(name) and strategy != name:
            raise BadInput("its name is a strategy already, so give it another name")
        if not callable(values.get("strategy")):
            does = conduct(strategy, 0), conduct(strategy, 1)
            if "threshold" in values and does[0] == does[1]:
                raise BadInput(f"{strategy} peers take no threshold, so leave one of the two out")
        return Traits(
            strategy,
            _counts("tokens", values),
            _counts("threshold", values),
            _own_lines(values, lines),
            _times("arrive", values, in_seconds),
            _times("stay", values, in_seconds),
            {key: str(value) for key, value in values.items() if key not in ("peers", *KEYS)},
            ", ".join(_spell_values({**values, **named})),
        )
    except BadInput as error:
        raise BadInput(f"in the group {name}, {error}") from None


def _texts(given: object, what: str, example: str) -> list[str]:
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)):
        raise BadInput(f"{what} are a dict, as in {example}, not {given!r:.40}")
    return list(texts)


def _split(text: str) -> tuple[str, dict[str, str]]:
    first, *rest = _NEXT_KEY.split(text.strip().removesuffix(","))
    name, _, amount = first.partition("=")
    if not amount.strip() or "," in first:
        raise BadInput(f"cannot read {text[:60]!r}. Write NAME=AMOUNT,KEY=VALUE, as in {_EXAMPLE}")
    return name, _pairs([f"peers={amount}", *rest], _EXAMPLE)


def _pairs(parts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for part in parts:
        name, equals, value = part.partition("=")
        if not (equals and name.strip()):
            raise BadInput(f"cannot read {part[:40]!r}. Write NAME=VALUE, as in {example}")
        if (key := _key(name)) in found:
            raise BadInput(f"{key[:40]} is given twice, the second time as {part[:40]!r}")
        found[key] = value.strip()
    return found


def _key(typed: object) -> str:
    return str(typed).strip().replace("-", "_")


def _is_strategy(name: str) -> bool:
    with suppress(BadInput):
        conduct(name, 0)
        return True
    return False


def _read_name(typed: object) -> str:
    name = typed.strip() if isinstance(typed, str) else ""
    if _is_strategy(usual_name(name)):
        return usual_name(name)
    if name == APP:
        raise BadInput(f"{APP} is what results call the peers in no group: choose another name")
    if not re.fullmatch(r"\w[\w-]{0,39}", name):
        raise BadInput(f"a group's name is up to 40 letters, digits, _ and -, not {typed!r:.50}")
    return name


def _spell_values(values: Mapping[str, Any]) -> list[str]:
    def spell(key: str, value: Any) -> str:
        is_pair = key in KEYS and isinstance(value, tuple | list)
        return f"{key}={'..'.join(map(str, value)) if is_pair else value}"

    return [spell(key, value) for key, value in values.items() if key != "peers"]


def _own_lines(values: Mapping[str, Any], lines: Lines) -> Lines | None:
    if not values.keys() & {*QUANTITIES, "uptime"}:
        return None
    ranges = Lines.from_options({name: values.get(name) for name in QUANTITIES}).ranges
    uptime = values.get("uptime", lines.uptime)
    with suppress(ValueError):
        uptime = float(uptime) if isinstance(uptime, str) else uptime
    return replace(lines, ranges={**lines.ranges, **ranges}, uptime=uptime)


def _counts(key: str, values: Mapping[str, Any]) -> tuple[int, int] | None:
    if key not in values:
        return None
    with suppress(ValueError):
        low, high = (float(str(end)) for end in ends(key, values[key]))
        if 0 <= low <= high <= _MOST and low % 1 == high % 1 == 0:
            return int(low), int(high)
    raise BadInput(
        f"{key} is a whole number of 0 or more, or a range as in 1..4, not {values[key]!r:.40}"
    )


def _times(key: str, values: Mapping[str, Any], in_seconds: bool) -> tuple[float, float] | None:
    if key not in values:
        return None
    written = [str(end).strip() for end in ends(key, values[key])]
    if not in_seconds and any(map(has_unit, written)):
        raise BadInput(f"{key} counts rounds where there is no app, so it takes no unit")
    low, high = (0.0 if re.fullmatch(r"0[.0]* *(min|[smhd])?", t) else duration(t) for t in written)
    if low is None or high is None or low > high or (key == "stay" and not high):
        kind = "a time, as in 90 or 5m..6m" if in_seconds else "a number of rounds, as in 10..20"
        above = ", and above 0" if key == "stay" else ""
        raise BadInput(f"{key} is {kind}{above}, not {values[key]!r:.40}")
    return float(low), float(high)
