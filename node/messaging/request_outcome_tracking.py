"""Follows each request from its start, so that it gives exactly one record however it ends."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

from scripnet.node.errors import NoTokens, Pending, Refused, UnknownService, Unreachable
from scripnet.node.messaging.request_records_and_counts import Counts, Outcome, RequestRecord
from scripnet.protocol.errors import BadInput

# What a call asks for: a file, by its id, or one of the call's arguments, by its position.
Item = str | int


@dataclass(slots=True)
class OpenRequest:
    """What is known of a request that has not ended. Whoever works on it keeps this up to date."""

    server: bytes | None = None
    size: int = 0
    # The outcome to record if the request is cancelled or times out now. With None, it gets the
    # outcome that was last given to `RequestGroup.queue_waits_for`.
    waits_for: Outcome | None = None
    # Seconds in which the group's queue waited for a token while this request already had one.
    had_token: float = 0.0


class OpenRequests:
    """Counts the requests that one node has under way, and records each as it ends."""

    def __init__(
        self,
        counts: Counts,
        on_record: Callable[[RequestRecord], None] = lambda record: None,
        on_under_way: Callable[[int], None] = lambda requests: None,
    ) -> None:
        self._on_record, self._on_under_way = on_record, on_under_way
        self._under_way = 0
        self.start_run(counts)

    def start_run(self, counts: Counts) -> None:
        self._counts = counts
        self.run_ended = False  # once set, a request that is cancelled counts as cut short
        self.stopping = False  # once set, so does a request that times out

    def record(self, record: RequestRecord) -> None:
        self._counts.add(record)
        self._on_record(record)

    def change(self, by: int) -> None:
        if by:
            self._under_way += by
            self._on_under_way(self._under_way)


class RequestGroup:
    """The requests of one call: one for a service, or one for each piece that a fetch lacks.

    Each of the call's `arguments` is one request at first. Those that nobody is working on are the
    group's "queue". Requests that are still open when the `with` block raises are recorded then. A
    group outlasts a renewal: the work is repeated in the successor, but its requests are not
    counted again.
    """

    def __init__(self, node: OpenRequests, arguments: int = 1, whole_run: bool = False) -> None:
        """With `whole_run` the call is all that a command does, so cancelling it ends a run."""
        self._node, self._whole_run = node, whole_run
        self._now = asyncio.get_running_loop().time
        self._began = self._queue_since = self._now()
        self._queue_waits_for: Outcome = "failed"
        self._token_wait = 0.0  # seconds waited for a token before `_queue_since`
        self._recorded = False
        self.open: dict[Item, dict[int, OpenRequest]] = {
            place: {0: OpenRequest()} for place in range(arguments)
        }
        self.under_way = arguments

    def __enter__(self) -> Self:
        self._node.change(self.under_way)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self.under_way:
            return
        left = [request for pieces in self.open.values() for request in pieces.values()]
        began = self._recorded or any(request.server for request in left)
        if error is not None and (began or not isinstance(error, BadInput)):
            outcome, cut_short = outcome_of(error), self._is_cut_short(error)
            for request in left:
                waited_for = request.waits_for or self._queue_waits_for
                self._record(request, outcome or waited_for, cut_short)
        self.open.clear()
        self._change(-len(left))

    @property
    def token_wait(self) -> float:
        """The seconds so far in which the queue had no token to spend."""
        waiting = self._queue_waits_for == "no_token"
        return self._token_wait + (self._now() - self._queue_since if waiting else 0.0)

    def queue_waits_for(self, outcome: Outcome) -> None:
        """Say what holds up the requests that nobody is working on."""
        if outcome != self._queue_waits_for:
            self._token_wait = self.token_wait
            self._queue_waits_for, self._queue_since = outcome, self._now()

    def expect(self, item: Item, pieces: Iterable[int]) -> None:
        """Open a request for each of these pieces, and drop the item's others without a record."""
        before = self.open.pop(item, {})
        if now := {index: before.get(index) or OpenRequest() for index in pieces}:
            self.open[item] = now
        self._change(len(now) - len(before))

    def traded(self, item: Item, piece: int = 0) -> None:
        if request := self.open.get(item, {}).pop(piece, None):
            self._record(request, "trades")
            self._change(-1)

    def _record(self, request: OpenRequest, outcome: Outcome, cut_short: bool = False) -> None:
        self._recorded = True
        token_wait, seconds = self.token_wait - request.had_token, self._now() - self._began
        server = request.server.hex() if request.server else None
        self._node.record(
            RequestRecord(
                self._began, outcome, server, seconds, max(0.0, token_wait), request.size, cut_short
            )
        )

    def _change(self, by: int) -> None:
        self.under_way += by
        self._node.change(by)

    def _is_cut_short(self, error: BaseException) -> bool:
        if not isinstance(error, Exception):
            return self._whole_run or self._node.run_ended
        # A stopping node makes its requests time out at once, so they raise the errors of a
        # timeout.
        timed_out = isinstance(error, Unreachable | Pending | UnknownService)
        ended = isinstance(error, Refused) and error.reason == "ended"
        return self._node.stopping and (timed_out or ended)


def outcome_of(error: BaseException) -> Outcome | None:
    """None for a cancel or a timeout, after which a request counts by what it was waiting for."""
    if isinstance(error, Unreachable) or not isinstance(error, Exception):
        return None
    if isinstance(error, NoTokens):
        return "no_token"
    return "refused" if isinstance(error, Refused) and error.reason == "declined" else "failed"
