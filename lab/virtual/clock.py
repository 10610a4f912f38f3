"""An event loop whose clock jumps to the next timer, so that waiting and computing take no time.

It overrides only public methods of asyncio's own loop. It imports nothing of scripnet, so that the
fault simulator can also run an earlier release on it.
"""

import asyncio
import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from typing import Any

SPIN = 50_000  # after so many turns with no time passing, the loop counts as stuck


class ClockStuck(Exception):
    """The clock cannot move on."""


class Owner:
    """One of the programs that share the loop.

    A callback belongs to the owner that the variable OWNER names in the callback's context.
    """

    blocked_until = -math.inf
    context: Context  # what its threads start with

    def enter(self) -> None:
        """Called before this owner's callbacks run."""

    def leave(self) -> None:
        """Called before another owner's callbacks run."""


OWNER: ContextVar[Owner] = ContextVar("owner")


class TimerHandle:
    """The handle that `call_soon` and `call_at` return.

    The loop keeps these in a heap of tuples, which is much faster than asyncio's heap of handles.
    """

    __slots__ = ("_when", "args", "callback", "context")

    def __init__(
        self, when: float, callback: Any, args: tuple[Any, ...], context: Context | None
    ) -> None:
        self._when, self.callback, self.args = when, callback, args
        self.context = copy_context() if context is None else context

    def when(self) -> float:
        return self._when

    def get_context(self) -> Context:
        return self.context

    def cancel(self) -> None:
        self.callback, self.args = None, ()

    def cancelled(self) -> bool:
        return self.callback is None


class _NumberedTask(asyncio.Task[Any]):
    """A task that hashes by its number, so that sets of tasks have the same order in every run."""

    _numbers = itertools.count()

    def __init__(self, loop: asyncio.AbstractEventLoop, work: Any, **options: Any) -> None:
        self._number = next(self._numbers)
        super().__init__(work, loop=loop, **options)

    def __hash__(self) -> int:
        return self._number


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.owner: Owner | None = None
        self.calling: TimerHandle | None = None
        self.slept = 0.0  # seconds for which the running callback has blocked
        # A timer that is set for less than `shortest` seconds ahead is due when `postpone` says.
        self.shortest = -math.inf
        self.postpone: Callable[[float], float] = float
        self._moment = 0.0
        self._due: deque[TimerHandle] = deque()
        self._timers: list[tuple[float, int, TimerHandle]] = []
        self._order = itertools.count()
        self._halted = False
        self._failure: BaseException | None = None
        super().__init__()
        _NumberedTask._numbers = itertools.count()
        self.set_task_factory(_NumberedTask)

    def time(self) -> float:
        return self._moment + self.slept

    def call_soon(self, callback: Any, *args: Any, context: Context | None = None) -> Any:  # type: ignore[override]
        self._due.append(call := TimerHandle(self._moment, callback, args, context))
        return call

    call_soon_threadsafe = call_soon  # type: ignore[assignment]

    def call_at(  # type: ignore[override]
        self, when: float, callback: Any, *args: Any, context: Context | None = None
    ) -> Any:
        if when < self._moment + self.slept + self.shortest:
            when = self.postpone(when)
        call = TimerHandle(when, callback, args, context)
        heapq.heappush(self._timers, (when, next(self._order), call))
        return call

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Any, *args: Any, context: Context | None = None
    ) -> Any:
        now = self._moment + self.slept
        # A delay too small to add must still move the clock, or its caller would wait for ever.
        if not (when := now + delay) > now:
            when = math.nextafter(now, math.inf) if delay > 0 else now
        return self.call_at(when, callback, *args, context=context)

    def run_in_executor(self, executor: Any, work: Callable[..., Any], *args: Any) -> Any:  # type: ignore[override]
        """Run the work on the loop's next turn, since a thread would make runs unrepeatable."""
        future = self.create_future()

        def run() -> None:
            if future.cancelled():
                return
            try:
                outcome = work(*args)
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(outcome)

        self.call_soon(run)
        return future

    def run_forever(self) -> None:
        super().call_soon(self._drive)
        super().run_forever()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def stop(self) -> None:
        self._halted = True

    def _drive(self) -> None:
        """Run the virtual loop until it is stopped.

        This is a single callback of asyncio's own loop, so asyncio knows this as the running loop.
        """
        try:
            turns = 0
            while True:
                turns = 0 if self._advance() else turns + 1
                if turns > SPIN:
                    raise ClockStuck("runs again and again without ever waiting for anything")
                self._turn()
                if self._halted:
                    return
        except BaseException as failure:
            self._failure = failure
        finally:
            self._halted = False
            super().stop()
            if not self._failure:
                self.calling = None
                self._switch(None)

    def _advance(self) -> bool:
        """Take the timers that are due. True if the clock had to move for that."""
        timers, moved = self._timers, False
        if not (self._due or self._halted):
            while timers and timers[0][2].callback is None:
                heapq.heappop(timers)
            if not timers:
                raise ClockStuck("waits, and no timer is set")
            if moved := timers[0][0] > self._moment:
                self._moment = timers[0][0]
        while timers and timers[0][0] <= self._moment:
            self._due.append(heapq.heappop(timers)[2])
        return moved

    def _turn(self) -> None:
        due = self._due
        for _ in range(len(due)):
            if (call := due.popleft()).callback is None:
                continue
            owner = call.context.get(OWNER)
            if owner and owner.blocked_until > self._moment:
                heapq.heappush(self._timers, (owner.blocked_until, next(self._order), call))
                continue
            if owner and owner is not self.owner:  # a callback with no owner needs no switch
                self.calling = None
                self._switch(owner)
            self.calling = call
            try:
                call.context.run(call.callback, *call.args)
            except (SystemExit, KeyboardInterrupt):
                raise
            except BaseException as error:
                details = {"message": "a callback failed", "exception": error, "handle": call}
                call.context.run(self.call_exception_handler, details)
            if self.slept:
                if owner:
                    owner.blocked_until = self._moment + self.slept
                self.slept = 0.0

    def _switch(self, owner: Owner | None) -> None:
        if self.owner:
            self.owner.leave()
        self.owner = owner
        if owner:
            owner.enter()
