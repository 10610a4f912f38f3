"""Calls a service's `paid` callback once a request has been paid for."""

import inspect
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from scripnet.node.asyncio_helpers import QuietLog, Tasks
from scripnet.node.errors import HomeError

REMEMBERED = 4096  # how many offers are remembered that are closed but may still be paid for
MEMORY = 256 << 20  # bytes of their arguments and results


@dataclass(frozen=True)
class Paid:
    """A request that has been paid for. `peer` and `peer_name` are its caller's id and name."""

    peer: str
    peer_name: str
    service: str
    argument: bytes
    result: bytes


OnPaid = Callable[[Paid], object]


class PaidCallbacks:
    """The callbacks, and the offers that may yet be paid for.

    This object outlasts a renewal, since a payment may come long after its offer has closed.
    """

    def __init__(self) -> None:
        self.by_service: dict[str, OnPaid] = {}
        self.tasks = Tasks()
        self._expected: dict[bytes, Paid] = {}  # by the offer's digest, the oldest first
        self._memory = 0
        self._log = QuietLog(period=1)

    def expect(self, offer: bytes, paid: Paid) -> None:
        """Remember an unpaid offer. Over a limit, the member with the most loses its oldest."""
        self._expected[offer] = paid
        self._memory += _size(paid)
        while len(self._expected) > REMEMBERED or self._memory > MEMORY:
            shares: Counter[str] = Counter()
            for each in self._expected.values():
                shares[each.peer] += max(_size(each), MEMORY // REMEMBERED)
            ((peer, _),) = shares.most_common(1)
            self._forget(next(key for key, each in self._expected.items() if each.peer == peer))

    def expects(self, offer: bytes, payer: bytes) -> bool:
        return offer in self._expected and self._expected[offer].peer == payer.hex()

    def tell(self, offer: bytes, error: HomeError | None) -> None:
        """Called after the commit that holds the token. If that failed, the payment comes again."""
        if error or offer not in self._expected:
            return
        paid = self._forget(offer)
        if (callback := self.by_service.get(paid.service)) is None:
            return
        try:
            if inspect.isawaitable(outcome := callback(paid)):
                self.tasks.spawn(self._finish(outcome, paid))
        except Exception:
            self._warn(paid)

    async def _finish(self, outcome: Awaitable[object], paid: Paid) -> None:
        try:
            await outcome
        except Exception:
            self._warn(paid)

    def _warn(self, paid: Paid) -> None:
        self._log.warn("the `paid` callback of %r failed", paid.service, exc_info=True)

    def _forget(self, offer: bytes) -> Paid:
        self._memory -= _size(paid := self._expected.pop(offer))
        return paid


def _size(paid: Paid) -> int:
    return len(paid.argument) + len(paid.result)
