"""Runs the event loop of a process that scripnet owns, such as a command or a lab's host."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T")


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
