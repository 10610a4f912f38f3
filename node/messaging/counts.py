"""How a node's requests ended, and what it served."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

from scripnet.node import events
from scripnet.node.errors import NoTokens, Refused
from scripnet.protocol.counters import Tally
from scripnet.protocol.errors import BadInput, ScripnetError

T = TypeVar("T")
Ending = Literal["trades", "no_token", "refused", "failed"]


@dataclass(frozen=True)
class Stats:
    """A node's counts since it last started. A piece of a file is a request."""

    asked: int  # this node's requests that have ended: the sum of the next four
    trades: int
    no_token: int
    refused: int  # by the provider's strategy or handler
    failed: int  # with any other error
    served: int  # tokens earned
    declined: int  # others' requests that this node's strategy or handlers turned down


class Counts:
    def __init__(self) -> None:
        self.run = time.time_ns() // 1000  # tells a watcher these counts from earlier ones
        self._of = dict.fromkeys(("trades", "no_token", "refused", "failed"), 0)
        self._served = self._declined = 0

    @property
    def tally(self) -> Tally:
        return Tally(**self._of)

    def stats(self) -> Stats:
        ended = self._of.copy()  # another thread may be asking
        return Stats(sum(ended.values()), **ended, served=self._served, declined=self._declined)

    def add(self, ending: Ending) -> None:
        self._of[ending] += 1

    def note(self, event: events.Event) -> None:
        match event:
            case events.Earned():
                self._served += 1
            case events.Refused(reason="declined", by_me=True):
                self._declined += 1

    async def count(self, request: Awaitable[T], paid: Callable[[], bool] = lambda: False) -> T:
        try:
            result = await request
        except BadInput:  # it never became a request
            raise
        except ScripnetError as error:
            self.add(ending_of(error))
            raise
        except asyncio.CancelledError:
            if paid():
                self.add("trades")
            raise
        self.add("trades")
        return result


def ending_of(error: ScripnetError) -> Ending:
    if isinstance(error, NoTokens):
        return "no_token"
    return "refused" if isinstance(error, Refused) and error.reason == "declined" else "failed"
