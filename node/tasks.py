"""Tasks, timeouts, threads and the event loop: the asyncio tools that the node's parts share."""

import asyncio
import inspect
import logging
import signal
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial, wraps
from importlib import import_module
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from scripnet.protocol.errors import BadInput, ScripnetError

T = TypeVar("T")
log = logging.getLogger("scripnet.node")
log.addHandler(logging.NullHandler())

P = ParamSpec("P")

BLOCKED = 5.0  # seconds that another thread waits for the loop to take a plain call
WORK_THREAD = "scripnet-work"  # how the names of the threads of `start_thread` begin


class Tasks:
    """Background work that ends when the node does."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._finished)
        return task

    async def close(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and task.exception():
            log.error("background work failed", exc_info=task.exception())


def start_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    """Begin blocking work in a thread of its own, since the host program may fill the loop's pool.

    It goes through the loop, so that a loop with a virtual clock can do the work without a thread.
    """
    thread = ThreadPoolExecutor(1, WORK_THREAD)
    try:
        return asyncio.get_running_loop().run_in_executor(thread, work)
    finally:
        thread.shutdown(wait=False)


async def in_thread(work: Callable[[], T], stop: Callable[[], None] = lambda: None) -> T:
    """Run blocking work. If cancelled, call `stop` and wait, so no thread outlives its files."""
    future = start_thread(work)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        stop()
        while not future.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([future])
        future.exception()  # marks any error as seen, or asyncio would log it
        raise


async def first_of(*works: Coroutine[Any, Any, T]) -> T:
    """The outcome of whichever ends first."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
        return next(task for task in tasks if task.done()).result()
    finally:
        await end(tasks)


@asynccontextmanager
async def beside(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """Run `work` for as long as the block does."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        await end([task])


async def all_of(works: Iterable[Coroutine[Any, Any, T]], at_once: int) -> list[T]:
    """Run `at_once` of the works at a time. Gives their results in order, or the first error.

    The next of `works` is taken only when one has finished.
    """
    queue, results = enumerate(works), dict[int, T]()

    async def work_through() -> None:
        for place, work in queue:
            results[place] = await work

    tasks = [asyncio.create_task(work_through()) for _ in range(at_once)]
    try:
        await asyncio.gather(*tasks)
    finally:
        await end(tasks)
    return [results[place] for place in sorted(results)]


async def end(tasks: Iterable[asyncio.Task[Any]]) -> None:
    for task in (tasks := list(tasks)):
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def is_async(function: object) -> bool:
    """Whether it is declared `async`. Any other function may still return an awaitable."""
    while isinstance(function, partial):
        function = function.func
    return any(
        inspect.iscoroutinefunction(each) or inspect.isasyncgenfunction(each)
        for each in (function, type(function).__call__)
    )


def require_plain(what: str, function: object) -> None:
    if not callable(function):
        raise BadInput(f"{what} is a function, not {type(function).__name__}")
    if is_async(function):
        raise BadInput(f"{what} must answer at once, so it cannot be async: use a plain `def`")


def require_timeout(seconds: object) -> None:
    if not (isinstance(seconds, int | float) and seconds > 0):  # NaN would upset the loop's timers
        raise BadInput(f"the timeout is a number of seconds above 0, not {seconds!r}")


class Clocks:
    """Timeouts that all expire when the node stops.

    Each job then ends as at any timeout, with an error that says how far it got.
    """

    def __init__(self) -> None:
        self._running: list[asyncio.Timeout] = []

    @asynccontextmanager
    async def limit(self, seconds: float | None) -> AsyncIterator[None]:
        async with asyncio.timeout(seconds) as clock:
            self._running.append(clock)
            try:
                yield
            finally:
                self._running.remove(clock)

    async def close(self) -> None:
        while self._running:
            for clock in self._running:
                if not clock.expired():
                    clock.reschedule(0)
            await asyncio.sleep(0.001)


class Signal:
    """Wakes whoever waits for something to change. Each waiter then checks its own condition.

    A trade fires a dozen signals, mostly with nobody waiting, and an `asyncio.Event` costs far
    more.
    """

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Future[bool], None] = {}

    def fire(self) -> None:
        for waiter in self._waiting:
            if not waiter.done():
                waiter.set_result(True)

    async def wait(self) -> None:
        await self.wait_for(None)

    async def wait_for(self, seconds: float | None) -> bool:
        """False if nothing changed in that time."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiting[waiter] = None
        timer = None if seconds is None else loop.call_later(seconds, _time_out, waiter)
        try:
            return await waiter
        finally:
            del self._waiting[waiter]
            if timer:
                timer.cancel()

    async def until(self, condition: Callable[[], object], seconds: float) -> None:
        """Return once the condition holds, or after that time whether it does or not."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self.wait()


def _time_out(waiter: asyncio.Future[bool]) -> None:
    if not waiter.done():
        waiter.set_result(False)


class QuietLog:
    """Warns at most once in a while, so that others cannot fill the log."""

    def __init__(self, period: float = 30) -> None:
        self._period = period
        self._next = float("-inf")
        self._skipped = 0

    def warn(self, message: str, *args: object, exc_info: bool = False) -> None:
        now = asyncio.get_running_loop().time()
        if now < self._next:
            self._skipped += 1
            return
        more = f" (and {self._skipped} more since the last warning)" if self._skipped else ""
        log.warning(message + more, *args, exc_info=exc_info)
        self._next, self._skipped = now + self._period, 0


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run with as many open files as allowed, on the fastest loop there is."""
    allow_many_files()
    try:
        factory = import_module("uvloop").new_event_loop
    except ImportError:
        factory = None
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


async def until_signal(work: Coroutine[Any, Any, None]) -> None:
    """Cancel `work` at the first SIGINT or SIGTERM, and let it finish stopping."""
    loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # on Windows, asyncio itself cancels at Ctrl-C
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    await task


def allow_many_files() -> None:
    with suppress(ImportError):  # Windows has no such limit
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (hard, 65536, 10240):  # macOS grants less than its hard limit
            with suppress(ValueError, OSError):
                if wanted > soft:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                    break


class OnNodeLoop(Protocol):
    # None unless the node is running.
    _loop: asyncio.AbstractEventLoop | None


L = TypeVar("L", bound=OnNodeLoop)


def on_loop(
    method: Callable[Concatenate[L, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[L, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def handed(self: L, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (loop := _other_loop(self._loop)) is None:
            return await method(self, *args, **kwargs)
        work = method(self, *args, **kwargs)
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))

    return handed


def call_on(loop: asyncio.AbstractEventLoop | None, work: Callable[[], T]) -> T:
    if (loop := _other_loop(loop)) is None:
        return work()

    async def call() -> T:
        return work()

    future = asyncio.run_coroutine_threadsafe(call(), loop)
    try:
        return future.result(BLOCKED)
    except TimeoutError:
        future.cancel()
        raise ScripnetError(
            "the node's event loop is blocked, perhaps waiting for this thread: "
            "have it use `await asyncio.to_thread(...)`"
        ) from None


def _other_loop(loop: asyncio.AbstractEventLoop | None) -> asyncio.AbstractEventLoop | None:
    """The node's loop if the caller must hand its work over to it, or else None."""
    if loop is None or loop is asyncio._get_running_loop():
        return None
    if not loop.is_running():
        raise ScripnetError(
            "the event loop that started this node is not running: keep the node's `async with` "
            "block running in one loop, on a thread of its own if need be"
        )
    return loop
