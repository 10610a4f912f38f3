"""Counts how a node's requests end, and publishes the counts for `scripnet watch`."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Awaitable

from scripnet.node.errors import NoTokens, Refused
from scripnet.node.transport.link import Link
from scripnet.protocol.counters import Counters, Tally, counters_topic
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.sealing import Keyring

PERIOD = 1.0
REPEAT = 60  # periods; a watcher's call, or the answer, may be lost


class Reporter:
    def __init__(self, keyring: Keyring, link: Link) -> None:
        self._keyring = keyring
        self._link = link
        self._run = time.time_ns() // 1000
        self._counts: Counter[str] = Counter()
        self._unsent = True  # even an empty tally tells a watcher that this member takes part
        connected = link.on_connect

        def on_connect() -> None:
            connected()
            self._unsent = True  # the broker may be another, or have forgotten

        link.on_connect = on_connect

    async def count(self, request: Awaitable[bytes]) -> bytes:
        try:
            result = await request
        except BadInput:  # it never became a request
            raise
        except ScripnetError as error:
            declined = isinstance(error, Refused) and error.reason == "declined"
            broke = isinstance(error, NoTokens)
            self._add("no_token" if broke else "refused" if declined else "failed")
            raise
        self._add("trades")
        return result

    async def keep_publishing(self) -> None:
        for period in itertools.count(1):
            self.publish()
            await asyncio.sleep(PERIOD)
            self._unsent |= period % REPEAT == 0

    def called(self, topic: str, payload: bytes) -> None:
        """The answer waits for the next period, which limits the rate and spreads the members."""
        self._unsent = True

    def publish(self) -> None:
        if self._unsent and self._link.connected:
            me, network = self._keyring.identity, self._keyring.network.id
            counters = Counters(self._keyring.own, self._run, Tally(**self._counts))
            payload = encode(me.sign(network, counters))
            self._link.publish(counters_topic(network, me.key), payload, retain=True)
            self._unsent = False

    def _add(self, ending: str) -> None:
        self._counts[ending] += 1
        self._unsent = True
