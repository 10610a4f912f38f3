"""Which witnesses are online, and how many tokens can move without the others."""

import asyncio
import logging
from collections.abc import Callable, Collection, Container
from dataclasses import asdict, dataclass
from math import comb, inf

from scripnet.node.discovery.directory import Directory
from scripnet.node.messaging.calls import Post
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import log
from scripnet.protocol.charter import Network
from scripnet.protocol.names import first_few

EVERY = 2.0
# Seconds between checks while nothing happens. It is long because a process may host thousands of
# nodes.
IDLE = 12.0
# Seconds that an absence must last before it is logged, and the least between two such log lines. A
# whole network starts or stops in less, and so logs nothing.
PATIENCE = 60.0
STARTING = 5.0  # seconds in which a node that has started hears from the witnesses that are up


@dataclass(frozen=True)
class QuorumHealth:
    """How many tokens can move, and how many are at risk.

    A token is at risk if it can move, but its committee has no witness to spare.
    """

    witnesses: int
    away: tuple[str, ...]
    movable_share: float  # this and the next are shares of all the network's tokens
    at_risk_share: float
    estimated: bool  # the shares are what random committees would give
    # How many tokens were counted: all the network's, or one member's if the shares are estimated.
    tokens: int | None
    movable: int | None
    at_risk: int | None

    @property
    def is_alarming(self) -> bool:
        return bool(self.away) and (self.movable_share < 1 or self.at_risk_share > 0)

    def to_json(self) -> dict[str, object]:
        return {**asdict(self), "away": list(self.away)}

    def __str__(self) -> str:
        who = f"Witnesses away: {listed(self.away)} ({len(self.away)} of {self.witnesses})."
        if not self.estimated:
            moving = f"{self.movable:,} of {self.tokens:,} tokens can move."
            spare = f"{self.at_risk:,}"
        else:
            moving = f"{_about(self.movable_share).capitalize()} of the network's tokens can move"
            moving += f", and {self.movable:,} of {self.tokens:,} here." if self.tokens else "."
            spare = _about(self.at_risk_share)
        which = "The rest" if self.movable_share else "All"
        frozen = (
            f" {which} are frozen until more witnesses are online."
            if self.movable_share < 1
            else ""
        )
        more = "more" if frozen else "some"
        risk = f" One more loss would freeze {more}: no witness to spare for {spare} of the tokens."
        return (
            f"{who if self.away else 'No witness is away.'} {moving}"
            f"{frozen}{risk if self.at_risk_share else ''}"
        )


def attendance(
    network: Network,
    online: Container[bytes],
    serials: Collection[int] | None = None,
    whole: bool = False,
) -> QuorumHealth:
    """Count which of `serials` can move, and estimate the shares for the whole network.

    `whole` says that the network has no other tokens, so the shares are exact.
    """
    away = sorted(card.name for key, card in network.witnesses.items() if key not in online)
    pool, seats, quorum = len(network.witnesses), network.charter.committee, network.quorum
    # `spread[n]` counts the possible committees that have n witnesses online, and `filled[n]`
    # counts the tokens whose own committee has n online.
    spread = [comb(pool - len(away), n) * comb(len(away), seats - n) for n in range(seats + 1)]
    counts: tuple[int | None, int | None, int | None] = None, None, None
    if serials is not None:
        filled = [0] * (seats + 1)
        for serial in serials:
            filled[sum(key in online for key in network.committee(serial)) if away else seats] += 1
        counts = len(serials), sum(filled[quorum:]), filled[quorum]
        spread = filled if whole and serials else spread
    shares = sum(spread[quorum:]) / sum(spread), spread[quorum] / sum(spread)
    return QuorumHealth(pool, tuple(away), *shares, not (whole and serials), *counts)


def listed(names: Collection[str]) -> str:
    return first_few(sorted(names))


def _about(share: float) -> str:
    if share in (0, 1):
        return "all" if share else "none"
    return f"an estimated {min(max(share, 0.001), 0.999):.1%}"


class WitnessMonitor:
    def __init__(self, post: Post, directory: Directory, wallet: Wallet) -> None:
        self.on_look: Callable[[set[bytes] | None], None] = lambda online: None
        self.idle = IDLE
        self._post = post
        self._directory = directory
        self._wallet = wallet
        self._since: dict[bytes, float] = {}  # since when each absent witness has been away
        self._told: set[bytes] = set()
        self._told_at = -inf
        self._alarmed = False

    async def keep_looking(self) -> None:
        first = self._post.loop.call_later(STARTING, self._tell_if_frozen)
        try:
            while True:
                await asyncio.sleep(EVERY)
                self.look(self._post.loop.time())
                while not await self._post.changed.wait_for(self.idle):
                    self.look(self._post.loop.time())
        finally:
            first.cancel()

    def look(self, now: float) -> None:
        network = self._post.network
        if not self._post.link.connected:
            self._since = {key: at for key, at in self._since.items() if key in self._told}
            self.on_look(None)
            return
        self._since = {key: self._since.get(key, now) for key in self._directory.absent_witnesses()}
        self.on_look(online := network.witnesses.keys() - self._since.keys())
        away = {key for key, since in self._since.items() if now >= since + PATIENCE}
        if away != self._told and now >= self._told_at + PATIENCE and not self._wallet.closed:
            self._tell(attendance(network, online, self._wallet.tokens), away, now)

    def _tell_if_frozen(self) -> None:
        """Warn of frozen tokens soon after the start, while the user is still there to read it."""
        self.look(now := self._post.loop.time())
        network, away = self._post.network, set(self._since)
        found = attendance(network, network.witnesses.keys() - away, self._wallet.tokens)
        if found.movable_share < 1 and not self._wallet.closed:
            self._tell(found, away, now)

    def _tell(self, found: QuorumHealth, away: set[bytes], now: float) -> None:
        # After a warning, the recovery is logged as a warning too, so that it is seen.
        alarming = found.is_alarming or self._alarmed
        log.log(logging.WARNING if alarming else logging.INFO, "%s", found)
        self._told, self._told_at, self._alarmed = away, now, found.is_alarming
