"""Takes calls from other threads to the node's loop, which alone may touch its parts."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from scripnet.protocol.errors import ScripnetError

P = ParamSpec("P")
T = TypeVar("T")

BLOCKED = 5.0  # seconds that another thread waits for the loop to take a plain call


class OnNodeLoop(Protocol):
    _loop: asyncio.AbstractEventLoop | None  # None unless it is running


L = TypeVar("L", bound=OnNodeLoop)


def on_loop(
    method: Callable[Concatenate[L, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[L, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def handed(self: L, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (loop := _foreign(self._loop)) is None:
            return await method(self, *args, **kwargs)
        work = method(self, *args, **kwargs)
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))

    return handed


def call_on(loop: asyncio.AbstractEventLoop | None, work: Callable[[], T]) -> T:
    if (loop := _foreign(loop)) is None:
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


def _foreign(loop: asyncio.AbstractEventLoop | None) -> asyncio.AbstractEventLoop | None:
    """The loop, unless the caller is on it."""
    if loop is None or loop is asyncio._get_running_loop():
        return None
    if not loop.is_running():
        raise ScripnetError(
            "the event loop that started this node is not running: keep the node's `async with` "
            "block running in one loop, on a thread of its own if need be"
        )
    return loop
