"""Child processes that cannot outlive their parent: each exits when its stdin closes."""

import asyncio
import os
import signal
import subprocess
import sys
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any, NoReturn, TypeVar

T = TypeVar("T")

HOST = "scripnet.lab.live.host_process"
GRACE = 5.0  # seconds for a child to stop by itself


def module(name: str, *arguments: str) -> list[str]:
    # -P: a file in the user's folder must not shadow a library.
    return [sys.executable, "-P", "-m", name, *arguments]


@contextmanager
def child(
    command: Sequence[str],
    log: IO[bytes] | None = None,
    environment: Mapping[str, str] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """In a session of its own, so that Ctrl-C reaches only the parent, which stops it in order."""
    process = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
    )
    assert process.stdin and process.stdout
    try:
        yield process
    finally:
        try:
            dismiss(process)
            with suppress(subprocess.TimeoutExpired):
                process.wait(GRACE)
        finally:
            process.kill()
            process.wait()
            process.stdout.close()


def dismiss(process: subprocess.Popen[bytes]) -> None:
    """Tell a child to stop, without waiting for it."""
    assert process.stdin
    with suppress(OSError):
        process.stdin.close()


async def until_signal(work: Coroutine[Any, Any, None]) -> None:
    """Cancel `work` at the first SIGINT or SIGTERM, and let it finish stopping."""
    loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # on Windows, asyncio itself cancels at Ctrl-C
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    await task


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """In a child: move the parent's two pipes aside, where `print` and `input` cannot reach."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return pipes


def exit_now(code: int) -> NoReturn:
    """A lab's network is a throwaway, and an orderly exit would wait for an app's threads."""
    with suppress(OSError, ValueError, RuntimeError):
        sys.stderr.flush()
    os._exit(code)


def allow_many_files() -> None:
    with suppress(ImportError):  # Windows has no such limit
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (hard, 65536, 10240):  # macOS grants less than its hard limit
            with suppress(ValueError, OSError):
                if wanted > soft:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                    break


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run with as many open files as allowed, on the fastest loop there is."""
    allow_many_files()
    try:
        factory = import_module("uvloop").new_event_loop
    except ImportError:
        factory = None
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)
