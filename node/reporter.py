"""Publishes a member's counts and holding, for `watch`."""

import asyncio
import itertools
import time
from collections.abc import Callable

from scripnet.node.stats import Counts
from scripnet.node.transport.link import Link
from scripnet.protocol.counters import (
    Activity,
    Counters,
    CutShort,
    Holding,
    activity_topic,
    counters_topic,
    cut_short_topic,
    holding_topic,
)
from scripnet.protocol.encoding import encode
from scripnet.protocol.envelopes import Keyring

PERIOD = 1.0
REPEAT = 60  # periods between repeats of unchanged counts, since a message may be lost


class Reporter:
    def __init__(
        self, keyring: Keyring, link: Link, counts: Counts, holding: Callable[[], int]
    ) -> None:
        self._keyring = keyring
        self._link = link
        self._counts = counts
        self._holding = holding
        self._sent, self._sent_at = self._figures(), 0
        self._unsent = True  # even an empty tally tells a watcher that this member takes part
        connected = link.on_connect

        def on_connect() -> None:
            connected()
            # This may be another broker, or one that lost its retained messages.
            self._unsent = True

        link.on_connect = on_connect

    async def keep_publishing(self) -> None:
        for period in itertools.count(1):
            self.publish()
            await asyncio.sleep(PERIOD)
            self._unsent |= period % REPEAT == 0

    def called(self, topic: str, payload: bytes) -> None:
        """Answer a watcher at the next period, which limits the rate and spreads the answers."""
        self._unsent = True

    def publish(self) -> None:
        counts, figures = self._counts, self._figures()
        if not (self._link.connected and (self._unsent or figures != self._sent)):
            return
        me, own, network = self._keyring.identity, self._keyring.own, self._keyring.network.id
        (tally, waiting), run, now = counts.requests, counts.run, time.time()
        self._sent_at = max(self._sent_at + 1, _microseconds(now))
        lull = _microseconds(counts.lull.began), _microseconds(counts.lull.unserved(now))
        # This goes first, or a request that has just ended would count as waiting too.
        records: dict[str, Activity | Counters | CutShort | Holding] = {
            activity_topic(network, me.key): Activity(
                own, run, tally, self._sent_at, waiting, counts.served, counts.declined, *lull
            )
        }
        if self._unsent or figures[:2] != self._sent[:2]:
            records[counters_topic(network, me.key)] = Counters(own, run, tally)
            if cut_short := counts.cut_short:
                records[cut_short_topic(network, me.key)] = CutShort(own, run, tally, cut_short)
        if self._unsent or figures[-1] != self._sent[-1]:
            records[holding_topic(network, me.key)] = Holding(own, self._sent_at, self._holding())
        for topic, record in records.items():
            self._link.publish(topic, encode(me.sign(network, record)), retain=True)
        self._unsent, self._sent = False, figures

    def _figures(self) -> tuple[object, ...]:
        counts = self._counts
        tally, waiting = counts.requests
        return tally, counts.cut_short, waiting, counts.served, counts.declined, self._holding()


def _microseconds(seconds: float) -> int:
    return max(0, round(seconds * 1e6))  # the clock may have been set back
