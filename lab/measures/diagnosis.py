"""Why requests go unserved, in a trace, an app or a live network, and where the tokens are."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from scripnet.lab.scenario.scenario import Ints

_NAMED = 10
# A lull is a stall once it is this many times the mean gap between trades, and the longest gap.
_MEAN_GAPS, _LONGEST_GAPS = 12, 1.5
SHORTEST_STALL = 5.0  # seconds; a fetch takes two to ask a provider that declined again
_ONE_SIDED = 0.7  # with a bound below this, the demand is more at fault than the rules are
LEFT_AFTER = 30 * 86400.0  # seconds of absence after which a member counts as having left
LISTED = 200  # members of a live network that are shown one by one
_RANKS: dict[str | None, int] = {"full": 0, "dry": 1}

Lever = Literal["demand", "room", "supply"]
# A member is "away" if it was seen too lately to have left, and "unknown" if nothing dates it.
Whereabouts = Literal["online", "away", "left", "unknown"]


@dataclass(frozen=True)
class Bottleneck:
    """A peer at which requests ended without a trade: `lost` of them."""

    name: str
    lost: int
    asked: int
    was_asked: int


@dataclass(frozen=True)
class Diagnosis:
    bound: float
    """No threshold or conduct serves a larger share, with these starting tokens."""
    bound_earned: float
    """The same if peers can spend only what they earn, as at any supply in the long run."""
    dry_peers: int
    full_peers: int
    ran_dry: list[Bottleneck]
    sat_full: list[Bottleneck]


@dataclass(frozen=True)
class Inequality:
    gini: float
    top_tenth: float
    """The share of the requests that falls to the busiest tenth of the peers."""
    never: int
    """Peers with none."""


class Span(Protocol):
    @property
    def text(self) -> str: ...


@dataclass(frozen=True)
class Departure:
    """What a trace held, and how it departs from the model's equal peers."""

    file: str
    skipped: int
    bad_rows: int
    span: Span | None
    any_provider: int
    asking: Inequality
    serving: Inequality


def diagnose(
    names: Sequence[str],
    asked: Ints,
    was_asked: Ints,
    dry: Ints,
    full: Ints,
    start: Ints | int = 0,
    to_anyone: int = 0,
) -> Diagnosis:
    """Diagnose a demand of at least one request.

    For each peer, `dry` counts the requests that it could not pay for, `full` those that it
    refused, and `start` is its first holding. `to_anyone` requests would take any server. Other
    requests that reached no server are taken to be meant for the same ones as those that did.
    """
    requests, reached = int(asked.sum()), int(was_asked.sum())
    to_anyone = to_anyone if reached else requests
    wanted = was_asked * ((requests - to_anyone) / max(reached, 1))

    def bound(tokens: Ints | int) -> float:
        # A peer buys no more than it starts with and earns. A request that names no server could
        # pay any peer, so each of those may allow one more purchase.
        return min(1.0, (float(np.minimum(asked, wanted + tokens).sum()) + to_anyone) / requests)

    def worst(lost: Ints) -> list[Bottleneck]:
        peers = sorted(np.flatnonzero(lost).tolist(), key=lambda p: (-lost[p], names[p]))
        return [
            Bottleneck(names[p], int(lost[p]), int(asked[p]), int(was_asked[p]))
            for p in peers[:_NAMED]
        ]

    peers = int(np.count_nonzero(dry)), int(np.count_nonzero(full))
    return Diagnosis(bound(start), bound(0), *peers, worst(dry), worst(full))


def is_stall(
    unserved: float,
    seconds: float,
    mean_gap: float,
    longest_gap: float = 0.0,
    shortest: float = SHORTEST_STALL,
) -> bool:
    """Whether trade has ended, if requests have gone `unserved` for so long since the last one.

    That must be far longer than the earlier gaps between trades, or half of all the `seconds`.
    """
    unusual = max(shortest, _MEAN_GAPS * mean_gap, _LONGEST_GAPS * longest_gap)
    return unserved > 0 and unserved >= min(unusual, seconds / 2)


def lever(found: Diagnosis | None, no_token: int, refused: int) -> Lever:
    """What to change first: the demand, the room that servers have to earn, or the supply."""
    if found and found.bound_earned < _ONE_SIDED:
        return "demand"
    return "room" if refused > no_token else "supply"


class Standing(NamedTuple):
    """One member of a live network. None means unknown."""

    name: str
    id: str
    state: Whereabouts
    last_seen: float | None  # a Unix time
    tokens: int | None
    at_least: bool = False  # it may hold more, among tokens of which too few witnesses told


@dataclass(frozen=True)
class Health:
    """Where a live network's tokens are. A member is active unless it is known to have left."""

    threshold: int
    designed_supply: float
    active_supply: float | None
    """The mean holding of the `counted` members."""
    left_after: float
    issued: int | None
    witnessed_at: float | None
    """The Unix time at which the witnesses told the holdings. None if members alone did."""
    unplaced: int | None
    """Tokens of which too few witnesses told."""
    states: dict[Whereabouts, int]
    active: int
    counted: int
    """The active members whose holdings are known."""
    full: int | None
    dry: int | None
    stranded: int | None
    """The tokens that those who have left are known to hold."""
    members: list[Standing]
    """The first LISTED: those who have left, then the full, the dry and the rest."""

    def condition(self, member: Standing) -> str | None:
        return _condition(member, self.threshold)

    def to_json(self) -> dict[str, Any]:
        members = [it._asdict() | {"condition": self.condition(it)} for it in self.members]
        return vars(self) | {"members": members}


def assess(
    members: Sequence[Standing],
    threshold: int,
    designed_supply: float,
    left_after: float = LEFT_AFTER,
    issued: int | None = None,
    witnessed_at: float | None = None,
    unplaced: int | None = None,
) -> Health:
    states = dict.fromkeys(get_args(Whereabouts), 0) | Counter(it.state for it in members)
    active = [it for it in members if it.state != "left"]
    held = [it.tokens for it in active if it.tokens is not None and not it.at_least]
    gone = [it.tokens for it in members if it.state == "left" and it.tokens is not None]
    conditions = Counter(_condition(it, threshold) for it in active)
    known = bool(held or conditions["full"])

    def place(it: Standing) -> tuple[bool, int, int, str]:
        rank = _RANKS.get(_condition(it, threshold), len(_RANKS))
        return it.state != "left", rank, -(it.tokens or 0), it.name

    return Health(
        threshold,
        designed_supply,
        sum(held) / len(held) if held else None,
        left_after,
        issued,
        witnessed_at,
        unplaced,
        states,
        len(active),
        len(held),
        conditions["full"] if known else None,
        conditions["dry"] if known else None,
        sum(gone) if gone or (held and not states["left"]) else None,
        heapq.nsmallest(LISTED, members, place),
    )


def _condition(member: Standing, threshold: int) -> str | None:
    """A member is full if the charter's threshold lets it earn no more, and dry with no token."""
    if member.tokens is not None and member.tokens > threshold:
        return "full"
    if member.tokens is None or member.at_least:
        return None
    return "trading" if member.tokens else "dry"
