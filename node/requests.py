"""Follows each request from its start, so that it gives exactly one record however it ends."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from scripnet.node.errors import NoTokens, Pending, Refused, UnknownService, Unreachable
from scripnet.node.stats import Counts, Outcome, RequestRecord
from scripnet.protocol.counters import Waiting
from scripnet.protocol.errors import BadInput, ScripnetError

# What a call asks for: a file, by its id, or one of the call's arguments, by its position.
Item = str | int
# What a request waits for, as the outcome that it gets if it ends now. None if it is getting on.
Cause = Outcome | None
_CAUSES: tuple[Cause, ...] = (None, "no_token", "refused", "failed")  # the most hopeful first


@dataclass(slots=True)
class OpenRequest:
    """What is known of a request that has not ended. Whoever works on it keeps this up to date."""

    server: bytes | None = None
    size: int = 0
    # Seconds in which the group's queue waited for a token while this request already had one.
    had_token: float = 0.0


class Hold(NamedTuple):
    """What holds up the pieces of a file."""

    queue: Cause  # for the pieces that nobody is working on
    started: Mapping[int, Cause]


class OpenRequests:
    """Counts the requests that one node has under way, and records each as it ends."""

    def __init__(
        self,
        counts: Counts,
        on_record: Callable[[RequestRecord], None] = lambda record: None,
        on_change: Callable[[int, Waiting], None] = lambda requests, waiting: None,
    ) -> None:
        self._on_record, self._on_change = on_record, on_change
        self._open = [0] * len(_CAUSES)
        self.start_run(counts)

    def start_run(self, counts: Counts) -> None:
        self._counts = counts
        self.run_ended = False  # once set, a request that is cancelled was ended by the run
        self.stopping = False  # once set, so was a request that times out

    def change(self, before: list[int], now: list[int], ended: Sequence[RequestRecord]) -> None:
        """Take in that a call has other open requests than before, by cause."""
        self._open = [n - old + new for n, old, new in zip(self._open, before, now, strict=True)]
        self._counts.update(waiting := Waiting(*self._open[1:]), ended)
        for record in ended:
            self._on_record(record)
        self._on_change(sum(self._open), waiting)


class RequestGroup:
    """The requests of one call: one for a service, or one for each piece that a fetch lacks.

    Each of the call's `arguments` is one request at first. Those that nobody is working on are the
    group's "queue". Requests that are still open when the `with` block raises are recorded then. A
    group outlasts a renewal: the work is repeated in the successor, but its requests are not
    counted again.
    """

    def __init__(
        self, node: OpenRequests, service: str, arguments: int = 1, whole_run: bool = False
    ) -> None:
        """With `whole_run` the call is all that a command does, so cancelling it ends a run."""
        self._node, self._service, self._whole_run = node, service, whole_run
        self.files: dict[Item, str] = {}  # a fetch names its items here, for their records
        self.named: str | None = None  # and a request the peer that its caller chose
        self._now = asyncio.get_running_loop().time
        self._began = self._queue_since = self._now()
        self._queue_waits_for: Cause = None
        self._holds: dict[Item, Hold] = {}  # of the files that are being downloaded
        self._token_wait = 0.0  # seconds waited for a token before `_queue_since`
        self._recorded = False
        self._told = [0] * len(_CAUSES)  # the requests of each cause, as the node last heard
        self.open: dict[Item, dict[int, OpenRequest]] = {
            place: {0: OpenRequest()} for place in range(arguments)
        }
        self.under_way = arguments

    def __enter__(self) -> Self:
        self._tell()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self.under_way:
            return
        left = [
            (item, piece, request, self._waits_for(item, piece))
            for item, pieces in self.open.items()
            for piece, request in pieces.items()
        ]
        began, records = self._recorded or any(request.server for *_, request, _ in left), []
        if error is not None and (began or not isinstance(error, BadInput)):
            run_ended = self._ends_run(error)
            outcome = None if run_ended else outcome_of(error)
            records = [
                self._record(item, piece, it, outcome or cause or "failed", run_ended and not cause)
                for item, piece, it, cause in left
            ]
            if isinstance(error, ScripnetError):
                error.outcome = Counter(record.outcome for record in records).most_common(1)[0][0]
        self.open.clear()
        self.under_way = 0
        self._tell(*records)

    @property
    def token_wait(self) -> float:
        """The seconds so far in which the queue had no token to spend."""
        waiting = self._queue_waits_for == "no_token"
        return self._token_wait + (self._now() - self._queue_since if waiting else 0.0)

    def queue_waits_for(self, cause: Cause) -> None:
        """Say what holds up the requests that nobody is working on."""
        if cause != self._queue_waits_for:
            self._token_wait = self.token_wait
            self._queue_waits_for, self._queue_since = cause, self._now()
        self._tell()

    def hold(self, item: Item, hold: Hold | None) -> None:
        """Say what holds up a file that is being downloaded, or with None that it no longer is.

        The files that have yet to start are held up as the luckiest of these is.
        """
        if hold == self._holds.get(item):
            return
        if hold is None:
            del self._holds[item]
        else:
            self._holds[item] = hold
        causes = {each.queue for each in self._holds.values()} or {self._queue_waits_for}
        self.queue_waits_for(min(causes, key=_CAUSES.index))

    def held_by(self, item: Item) -> Cause:
        """What holds up a file that is being downloaded."""
        return self._holds[item].queue if item in self._holds else None

    def expect(self, item: Item, pieces: Iterable[int]) -> None:
        """Open a request for each of these pieces, and drop the item's others without a record."""
        before = self.open.pop(item, {})
        if now := {index: before.get(index) or OpenRequest() for index in pieces}:
            self.open[item] = now
        self.under_way += len(now) - len(before)
        self._tell()

    def traded(self, item: Item, piece: int = 0) -> None:
        if request := self.open.get(item, {}).pop(piece, None):
            self.under_way -= 1
            self._tell(self._record(item, piece, request, "trades"))

    def _waits_for(self, item: Item, piece: int) -> Cause:
        hold = self._holds.get(item)
        return hold.started.get(piece, hold.queue) if hold else self._queue_waits_for

    def _record(
        self,
        item: Item,
        piece: int,
        request: OpenRequest,
        outcome: Outcome,
        cut_short: bool = False,
    ) -> RequestRecord:
        self._recorded = True
        token_wait, seconds = self.token_wait - request.had_token, self._now() - self._began
        server = request.server.hex() if request.server else None
        waited, size = max(0.0, token_wait), request.size
        of_file = (item, piece) if isinstance(item, str) else None
        asked = self._service, self.files.get(item), of_file, self.named
        return RequestRecord(self._began, outcome, server, seconds, waited, size, cut_short, *asked)

    def _tell(self, *ended: RequestRecord) -> None:
        """Tell the node what has changed. The work does not grow with the number of pieces."""
        causes = dict.fromkeys(_CAUSES, 0)
        causes[self._queue_waits_for] = self.under_way
        for item, hold in self._holds.items():
            pieces = self.open.get(item, {})
            causes[self._queue_waits_for] -= len(pieces)
            causes[hold.queue] += len(pieces)
            for piece, cause in hold.started.items():
                if piece in pieces:
                    causes[hold.queue] -= 1
                    causes[cause] += 1
        before, now = self._told, list(causes.values())
        if ended or now != before:
            self._told = now
            self._node.change(before, now, ended)

    def _ends_run(self, error: BaseException) -> bool:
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
