"""Passes calls from other threads to the node's event loop, since a node is not thread-safe."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from scripnet.protocol.errors import ScripnetError

P = ParamSpec("P")
T = TypeVar("T")

BLOCKED = 5.0  # seconds that another thread waits for the loop to take a plain call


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
