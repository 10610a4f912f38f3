"""The keywords that name a protocol and its members, for every function that takes them."""

import difflib
import inspect
import logging
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypedDict

import numpy as np

from scripnet.designer.assumptions import of_model
from scripnet.designer.model.environment import (
    DEPARTURES,
    Conditions,
    Environment,
    Ranges,
    require_rho,
)
from scripnet.designer.roster import Roster, read_roster
from scripnet.designer.search.optimal import Method
from scripnet.designer.search.terms import Terms, designed_terms, given_terms
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import ends

PEERS = 16
RHO = 0.5

Span = float | tuple[float, float] | str
"""A number, or a range as (low, high) or as the text LOW..HIGH."""


class ProtocolOptions(TypedDict, total=False):
    """The rows of `lab/option_table.py` that are about the protocol."""

    ratio: Span | None
    beta: Span | None
    rho: float | None
    method: Method | None
    margin: float | None
    supply: float | None
    threshold: int | None
    spread: float | None
    tries: int | None
    fallback: bool | None
    popularity: float | None
    activity: float | None
    free_service: float | None
    failure_rate: float | None


class ScripnetWarning(UserWarning):
    """The job goes on, but perhaps not as it was meant."""


class _Listeners(NamedTuple):
    warning: Callable[[str], None]
    remark: Callable[[str], None]  # hears what is not serious enough for a warning


def _warn_caller(text: str) -> None:
    """Issue a Python warning that points at the user's own line, however deep it arose."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("scripnet."):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, ScripnetWarning, stacklevel=level)


_USUAL = _Listeners(_warn_caller, logging.getLogger("scripnet.designer").info)
_listeners = ContextVar("listeners", default=_USUAL)


def warn(text: str) -> None:
    _listeners.get().warning(text)


@contextmanager
def warnings_heard(
    warning: Callable[[str], None] = lambda text: None,
    remark: Callable[[str], None] = lambda text: None,
) -> Iterator[list[str]]:
    """Collect the block's warnings in a list, instead of issuing them.

    The two functions hear each warning and each remark as it comes.
    """
    heard: list[str] = []

    def hear(text: str) -> None:
        heard.append(text)
        warning(text)

    before = _listeners.set(_Listeners(hear, remark))
    try:
        yield heard
    finally:
        _listeners.reset(before)


def keywords(function: str, options: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Refuse unknown keywords, and return those that are not None.

    numpy's numbers are made plain, so that they can be written as JSON.
    """
    for name in options:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f". Did you mean {near[0]!r}?" if near else ""
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{hint}")
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in options.items()
        if value is not None
    }


# What each option takes, for a value that is no number at all. The numbers are judged later.
_TAKES = {
    "ratio": "the ratio must be a number above 1, as in 5",
    "beta": "beta must be a number above 0 and below 1, as in 0.95",
    "rho": "rho must be a number above 0 and at most 0.5, as in 0.25",
    "margin": "the margin must be a number of at least 0 and below 1, as in 0.02",
    "supply": "the supply must be a number above 0 and below the ceiling, as in 2.5",
    "threshold": "the threshold must be a whole number of 0 or more, as in 5",
    **{name: each.rule.replace("from", "a number from", 1) for name, each in DEPARTURES.items()},
    "tries": "the number of tries must be a whole number of 1 or more, as in 3",
    "peers": "the number of peers must be a whole number of 2 or more, as in 16",
}


def number(name: str, text: str | float) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        hint = ". Write a share, with no percent sign" if "%" in str(text) else ""
        takes = _TAKES.get(name, f"the {name} must be a number")
        raise BadInput(f"{takes}, not {text!r}{hint}") from None


def span(name: str, given: Span) -> tuple[float, float]:
    """The ends of a range, or one number twice."""
    low, high = ends(name, given)
    return number(name, low), number(name, high)


def community(ratio: Span | None, beta: Span | None, rho: float) -> Environment | Ranges:
    if ratio is None or beta is None:
        missing = "-r" if ratio is None else "--beta"
        raise BadInput(f"{missing} is missing. Describe the community as in: -r 5 --beta 0.95")
    ranges = Ranges(span("ratio", ratio), span("beta", beta), rho)
    return ranges.low if ranges.low == ranges.high else ranges


def conditions(given: Mapping[str, Any]) -> Conditions:
    """The conditions among `ProtocolOptions`, which are the paper's where they are not given."""
    values = {name: number(name, given[name]) for name in DEPARTURES if given.get(name) is not None}
    return Conditions(tries=1 if given.get("tries") is None else given["tries"], **values)


def protocol(peers: int, given: Mapping[str, Any]) -> Terms:
    """Design a protocol, or take the one named, from the `ProtocolOptions` among `given`."""
    ratio, beta, method, threshold = map(given.get, ("ratio", "beta", "method", "threshold"))
    margin, supply = (
        None if given.get(name) is None else number(name, given[name])
        for name in ("margin", "supply")
    )
    require_rho(rho := number("rho", given.get("rho", RHO)))
    known = None if ratio is None and beta is None else community(ratio, beta, rho)
    beyond = conditions(given)
    if beyond.departures and known is None:
        flags = " ".join(f"{_flag(name)} {value:g}" for name, value in beyond.departures.items())
        raise BadInput(
            f"with {beyond.words} each peer keeps its own best threshold, so it needs their median "
            f"ratio and their patience, as in: -r 5 --beta 0.95 {flags}"
        )
    if fallback := bool(given.get("fallback")):
        _require_fallback(known, given)
    if supply is None and threshold is None:
        if known is None:
            raise BadInput(
                "no protocol is given. Have one designed, as in -r 5 --beta 0.95, "
                "or name one, as in --supply 3 --threshold 5"
            )
        terms = designed_terms(peers, known, method or "optimal", margin, beyond, fallback)
    elif supply is None or threshold is None:
        raise BadInput("--supply and --threshold go together, as in: --supply 3 --threshold 5")
    elif method is not None or margin is not None:
        raise BadInput(
            "--method and --margin steer a design, but --supply and --threshold leave nothing "
            "to design. Give one pair or the other"
        )
    else:
        terms = given_terms(peers, supply, threshold, known, beyond)
    for warning in terms.warnings:
        warn(warning)
    if terms.remark:
        _listeners.get().remark(terms.remark)
    return terms._replace(design=of_model(known, beyond)) if known else terms


def _require_fallback(known: Environment | Ranges | None, given: Mapping[str, Any]) -> None:
    if not isinstance(known, Ranges):
        raise BadInput("--fallback is for ranges, as in: -r 4..6 --beta 0.94..0.96 --fallback")
    for name, harmless in (("supply", None), ("threshold", None), ("method", "optimal")):
        if given.get(name) not in (None, harmless):
            raise BadInput(f"--fallback chooses the protocol, so leave out --{name}")
    for flag in map(_flag, conditions(given).departures):
        raise BadInput(f"with {flag} peers pick their own thresholds already: drop --fallback")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def members(
    peers: int | None,
    roster: str | os.PathLike[str] | None,
    encoding: str | None,
    labels: bool = False,
) -> tuple[int, Roster | None]:
    """How many members trade, and their roster if one is named."""
    if roster is None:
        if encoding is not None:
            raise BadInput("--encoding describes a roster: give --roster too")
        return PEERS if peers is None else peers, None
    if peers is not None:
        raise BadInput("--peers and --roster both say who the members are: give one")
    listed = read_roster(roster, encoding, labels=labels)
    for warning in listed.warnings:
        warn(warning)
    return sum(not member.only for member in listed.members), listed
