"""Lets Ctrl-C, or a notebook's stop button, end an experiment that holds up an event loop."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[None]:
    """Have Ctrl-C raise KeyboardInterrupt within the block, even under a running event loop.

    The loop's own handler only cancels a task, which would not be noticed until the run ended.
    """
    before = signal.getsignal(signal.SIGINT)
    if not (callable(before) and _in_the_main_loop()):
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _in_the_main_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return threading.current_thread() is threading.main_thread()
