"""A user's service: its handler, its result as encrypted frames, and its `paid` callback."""

import asyncio
import inspect
from collections import Counter
from collections.abc import Awaitable, Callable
from contextvars import ContextVar, copy_context
from dataclasses import dataclass

from scripnet.node.errors import HomeError
from scripnet.node.tasks import QuietLog, Tasks, in_thread, is_async
from scripnet.protocol import files, frames, limits
from scripnet.protocol.errors import BadInput, ScripnetError

REMEMBERED = 4096  # how many offers are remembered that are closed but may still be paid for
MEMORY = 256 << 20  # bytes of their arguments and results


class OutgoingResult:
    """A result held in memory. A subclass serves the pieces of files from disk."""

    checked = False  # true for a piece of a file, which the client can check against the file's id
    file = ""  # the name of that file, for the seller's history

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self.data = data
        # The last frame is cached, since a result of one frame is first hashed and then sent.
        self._last = b"", 0, b""

    @property
    def is_resumable(self) -> bool:
        """Whether a buyer may have kept some of its frames, and so needs the same offer again."""
        return self.checked and frames.frame_count(self.size) > 1

    def frame(self, secret: bytes, index: int) -> bytes:
        if self._last[:2] != (secret, index):
            plain = frames.frame_of(self.data, index)
            self._last = secret, index, frames.crypt(secret, index, plain)
        return self._last[2]

    async def root(self, secret: bytes) -> bytes:
        leaves = []
        for index in range(frames.frame_count(self.size)):
            if index:
                await asyncio.sleep(0)  # votes must not wait on a large result
            leaves.append(frames.leaf(self.frame(secret, index)))
        return frames.root(leaves)

    def close(self) -> None:
        """Called when the sale is over, so that a subclass can release what it holds."""


Handler = Callable[[bytes], Awaitable[bytes | OutgoingResult]]
Function = Callable[[bytes], Awaitable[bytes] | bytes]


@dataclass(frozen=True)
class Caller:
    """The member whose request a handler is serving."""

    id: str
    name: str


CALLER: ContextVar[Caller] = ContextVar("scripnet.caller")


def caller() -> Caller:
    """Inside a handler, async or plain: the member that made the request."""
    if (found := CALLER.get(None)) is None:
        raise ScripnetError("caller() works only inside a service's handler")
    return found


def as_handler(function: Function) -> Handler:
    if not callable(function):
        raise BadInput(f"a handler is a function, not {type(function).__name__}")

    async def handle(argument: bytes) -> bytes:
        if is_async(function):
            result = function(argument)
        else:
            context = copy_context()
            result = await in_thread(lambda: context.run(call, argument))
        return await result if inspect.isawaitable(result) else result

    def call(argument: bytes) -> Awaitable[bytes] | bytes:
        try:
            return function(argument)
        except StopIteration as error:  # a future cannot carry it, and would never end
            raise RuntimeError("the handler raised StopIteration") from error

    return handle


def require_service(name: str) -> None:
    if name == files.SERVICE:
        raise BadInput(f"{name!r} is the service behind `share` and `fetch`")
    if not (isinstance(name, str) and 0 < len(name) <= limits.SERVICE_NAME and name.isprintable()):
        raise BadInput(f"a service's name is 1 to {limits.SERVICE_NAME} printable characters")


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
