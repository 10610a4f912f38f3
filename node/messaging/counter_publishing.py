"""Publishes how a node's requests ended, for `scripnet watch`."""

import asyncio
import itertools

from scripnet.node.messaging.request_records_and_counts import Counts
from scripnet.node.transport.link_interface import Link
from scripnet.protocol.encoding import encode
from scripnet.protocol.encrypted_envelopes import Keyring
from scripnet.protocol.request_counters import Counters, CutShort, counters_topic, cut_short_topic

PERIOD = 1.0
REPEAT = 60  # periods between repeats of unchanged counts, since a message may be lost


class Reporter:
    def __init__(self, keyring: Keyring, link: Link, counts: Counts) -> None:
        self._keyring = keyring
        self._link = link
        self._counts = counts
        self._sent = counts.tally, counts.cut_short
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
        tally, cut_short, run = self._counts.tally, self._counts.cut_short, self._counts.run
        if (self._unsent or (tally, cut_short) != self._sent) and self._link.connected:
            me, own, network = self._keyring.identity, self._keyring.own, self._keyring.network.id
            payload = encode(me.sign(network, Counters(own, run, tally)))
            self._link.publish(counters_topic(network, me.key), payload, retain=True)
            if cut_short:
                payload = encode(me.sign(network, CutShort(own, run, tally, cut_short)))
                self._link.publish(cut_short_topic(network, me.key), payload, retain=True)
            self._unsent, self._sent = False, (tally, cut_short)
