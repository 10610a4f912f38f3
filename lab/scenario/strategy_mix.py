"""Reads `--mix`: how many peers follow each strategy."""

import inspect
import re
from collections.abc import Callable, Container, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

from scripnet.lab.scenario.strategies import COMPLIANT, DEVIANTS, conduct
from scripnet.protocol.errors import BadInput

Mix = tuple[tuple[str, int], ...]
"""Strategies and their numbers of peers, from the first peer on. The rest comply."""

GivenMix = str | Mapping[Any, int | float | str]
"""Text, or amounts by strategy: a name, or a function of a `Demand`."""

_AMOUNT = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,20})?|\.[0-9]{1,20}) *(%?)")


def spell_mix(given: GivenMix | None) -> tuple[str | None, dict[str, bytes]]:
    """A mix as text, and the packed functions that some of its names stand for."""
    if given is None or isinstance(given, str):
        return given, {}
    if not isinstance(given, Mapping):
        raise BadInput(f"a mix is text or a dict, as in {{'free-rider': 2}}, not {given!r:.40}")
    parts, functions = [], dict[str, bytes]()
    for strategy, amount in given.items():
        name = strategy
        if callable(strategy):
            from scripnet.lab.scenario.pickling_user_functions import pack

            name = _name(strategy, {*given, *functions, COMPLIANT, *DEVIANTS})
            if inspect.iscoroutinefunction(strategy):
                raise BadInput(
                    f"the strategy {name} is async. In an experiment, make it a plain function"
                )
            functions[name] = pack(f"the strategy {name}", strategy)
        if callable(amount) or re.search("[,=]", f"{name}{amount}"):
            raise BadInput(
                f"cannot read {name!r:.40} in the mix. Give each strategy, a name or a function, "
                "a count or a share, as in {'free-rider': 2, my_function: '10%'}"
            )
        parts.append(
            f"{name}={f'{Decimal(str(amount)):f}' if isinstance(amount, float) else amount}"
        )
    return ",".join(parts) or None, functions


def _name(function: Callable[..., object], taken: Container[str]) -> str:
    """An unused name for a function. It has no hyphen, so it cannot be taken for threshold-K."""
    inner = getattr(function, "func", function)  # of a partial
    name = stem = re.sub(r"\W", "", getattr(inner, "__name__", type(inner).__name__)) or "own"
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def usual_name(typed: str) -> str:
    """A strategy's name, from a spelling such as `Free riders`."""
    name = re.sub(r"[ _]", "-", typed.lower()).removesuffix("s")
    return name.replace("freerider", "free-rider")


def parse_mix(text: str, peers: int, own: Container[str] = ()) -> Mix:
    """Read a mix such as `free-rider=2,altruist=10%,threshold-3=0.25`.

    Each amount is a count, a percentage or a share.
    """
    sizes: dict[str, int] = {}
    exact = Fraction(0)
    for part in text.split(","):
        name, _, amount = (word.strip() for word in part.partition("="))
        if not (number := _AMOUNT.fullmatch(amount)):
            raise BadInput(
                f"cannot read {part.strip()[:40]!r} in --mix. Give each strategy a count or a "
                "share, as in: --mix free-rider=2,altruist=10%"
            )
        if name not in own:
            conduct(name := usual_name(name), 0)
        if name in sizes:
            raise BadInput(f"--mix names {name} twice")
        size = Fraction(number[1])
        if number[2]:
            size *= Fraction(peers, 100)
        elif "." in amount:
            if size > 1:
                raise BadInput(f"a share in --mix is at most 1: for {amount}%, write the % sign")
            size *= peers
        # Rounding the running total keeps shares that add up to 100% from overshooting.
        sizes[name] = round(exact + size) - round(exact)
        exact += size
        if size and not sizes[name]:
            raise BadInput(f"{name}={amount} comes to none of {peers:,} peers: give a count")
    if COMPLIANT in sizes and (total := sum(sizes.values())) != peers:
        raise BadInput(
            f"--mix adds up to {total:,} peers, not {peers:,}. "
            f"Leave out {COMPLIANT}: the rest always comply"
        )
    return tuple((name, size) for name, size in sizes.items() if size and name != COMPLIANT)
