"""The ways a peer may behave, and the mix of them. Hosts import this, so it has no numpy."""

import inspect
import re
from collections.abc import Callable, Container, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from scripnet.protocol.errors import BadInput

COMPLIANT = "compliant"
# Reports give this as the strategy of an app's peers that are not in the mix, whether the app sets
# a strategy or keeps the default.
APP = "app"
TIT_FOR_TAT = "tit-for-tat"
BEST_RESPONSE = "best-response"
# The strategy that best-responding peers get in a baseline. A token is worth nothing there, so they
# never serve. A user cannot give this name in a mix.
UNPAID_BEST_RESPONSE = "unpaid best-response"
NEVER, ALWAYS = -1, 2**31 - 1

Mix = tuple[tuple[str, int], ...]
"""Groups and their numbers of peers, from the first peer on. The rest comply."""

GivenMix = str | Mapping[Any, int | float | str]
"""Text, or amounts by strategy: a name, or a function of a `Demand`."""

_AMOUNT = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,20})?|\.[0-9]{1,20}) *(%?)")


class Conduct(NamedTuple):
    threshold: int
    """It serves while holding this many or fewer."""
    spends: bool = True


DEVIANTS = {
    "free-rider": Conduct(NEVER),
    "altruist": Conduct(ALWAYS),
    "hoarder": Conduct(ALWAYS, spends=False),
}


def conduct(strategy: str, threshold: int) -> Conduct:
    """What `strategy` does where the charter names `threshold`.

    A best-responding peer is given as compliant, since that is how it starts out.
    """
    if strategy in (COMPLIANT, BEST_RESPONSE):
        return Conduct(threshold)
    if strategy == UNPAID_BEST_RESPONSE:
        return Conduct(NEVER)
    if strategy == TIT_FOR_TAT:  # its holding never stops it
        return Conduct(ALWAYS)
    if strategy in DEVIANTS:
        return DEVIANTS[strategy]
    if own := re.fullmatch(r"threshold-(0|[1-9][0-9]{0,8})", strategy):
        return Conduct(int(own[1]))
    raise BadInput(
        f"{strategy[:40]!r} is not a strategy. Choose from {', '.join(DEVIANTS)}, "
        f"{TIT_FOR_TAT}, {BEST_RESPONSE}, and threshold-K as in threshold-3"
    )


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
            from scripnet.lab.scenario.pickling import pack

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
    return name.replace("freerider", "free-rider").replace("titfortat", TIT_FOR_TAT)


def parse_mix(text: str, peers: int, own: Container[str] = (), flag: str = "--mix") -> Mix:
    """Read a mix such as `free-rider=2,altruist=10%,threshold-3=0.25`.

    Each amount is a count, a percentage or a share. `own` are the names of the user's own groups
    and functions.
    """
    sizes: dict[str, int] = {}
    exact = Fraction(0)
    for part in text.split(","):
        name, _, amount = (word.strip() for word in part.partition("="))
        if not (number := _AMOUNT.fullmatch(amount)):
            raise BadInput(
                f"cannot read {part.strip()[:40]!r} in {flag}. Give each a count or a "
                "share, as in free-rider=2 or altruist=10%"
            )
        if name not in own:
            conduct(name := usual_name(name), 0)
        if name in sizes:
            raise BadInput(f"{flag} names {name} twice")
        size = Fraction(number[1])
        if number[2]:
            size *= Fraction(peers, 100)
        elif "." in amount:
            if size > 1:
                raise BadInput(f"a share in {flag} is at most 1: for {amount}%, write the % sign")
            size *= peers
        # Rounding the running total keeps shares that add up to 100% from overshooting.
        sizes[name] = round(exact + size) - round(exact)
        exact += size
        if size and not sizes[name]:
            raise BadInput(f"{name}={amount} comes to none of {peers:,} peers: give a count")
    if COMPLIANT in sizes and (total := sum(sizes.values())) != peers:
        raise BadInput(
            f"{flag} adds up to {total:,} peers, not {peers:,}. "
            f"Leave out {COMPLIANT}: the rest always comply"
        )
    return tuple((name, size) for name, size in sizes.items() if size and name != COMPLIANT)
