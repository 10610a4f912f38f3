"""Waiting for a broker that is not up yet. Once connected, a link reconnects by itself."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

from scripnet.node.asyncio_helpers import QuietLog
from scripnet.node.errors import BrokerError
from scripnet.node.transport.mqtt_link import REMIND

T = TypeVar("T")

PAUSE = (0.25, 2.0)  # the first and the longest pause between tries, in seconds

_random = random.SystemRandom()


async def wait_for_broker(
    work: Callable[[], Awaitable[T]], wanted: Callable[[], bool] = lambda: True
) -> T:
    """Begin `work` again while the broker is away and waiting is `wanted`.

    A broker that refuses a login or a certificate is not away, and waiting would not mend that.
    """
    pause, failures = PAUSE[0], QuietLog(REMIND)
    while True:
        try:
            return await work()
        except BrokerError as error:
            if not (error._away and wanted()):
                raise
            failures.warn("waiting for the broker: %s", str(error))
        await asyncio.sleep(pause * _random.uniform(0.5, 1.5))
        pause = min(2 * pause, PAUSE[1])
