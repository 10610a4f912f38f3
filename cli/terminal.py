"""What commands print and how they are interrupted. Others' control characters are escaped."""

import errno
import io
import json
import logging
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, TextIO

import typer

from scripnet.cli.writer import Stream, Writer
from scripnet.protocol.names import first_few, is_harmful

LONG = 600  # seconds
SAMPLE = 3.0  # seconds of work from which a job's pace is judged
APP_SAMPLE = 30.0  # longer for an app, whose peers are busiest in its first seconds
_STEADY = 1.3  # two paces agree if they are within this factor
_PATIENCE = 120.0  # seconds after which even a pace that keeps changing is judged
_FAR_OFF = 1.7  # an estimate that is off by this factor is corrected

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


NAMES_SHOWN = 20
# The seconds that an exiting command waits for a paused reader to take its remaining output. Only a
# command that has finished its job waits longer, and only for stdout.
LAST_WORDS = 2.0

pipe_closed = threading.Event()


class LongJobNotice:
    """Warns that a job will be long, and says how long once its own pace shows that.

    A job's first steps are often far slower than the rest, as when peers find each other. So its
    pace is taken in ever longer stretches, and counts only when two in a row agree. If the estimate
    later proves far off, it is corrected.
    """

    def __init__(
        self,
        tell: Callable[[str], None],
        expected: int = 0,
        clock: Callable[[], float] = time.monotonic,
        sample: float = SAMPLE,
    ) -> None:
        """`expected` seconds are too rough to show, but above LONG they warn at once."""
        self._tell, self._clock, self._sample = tell, clock, sample
        self._told = 0.0  # the seconds of the latest estimate that was shown
        self._warned = expected > LONG
        self._begin()
        if self._warned:
            tell("This is a long job. Ctrl-C stops it.")

    def _begin(self) -> None:
        self._began = self._clock()
        self._stretch = 0.0, 0  # the seconds spent and the steps done when this stretch began
        self._pace = 0.0  # seconds a step in the stretch before

    def advance(self, done: int, total: int) -> None:
        if not done:  # what came before was setting up
            return self._begin()
        spent, (then, done_then) = self._clock() - self._began, self._stretch
        if not done_then < done < total or spent - then < max(self._sample, then) / 2:
            return None
        before, self._pace = self._pace, (spent - then) / (done - done_then)
        self._stretch = spent, done
        if before and (_within(before, self._pace, _STEADY) or spent > _PATIENCE):
            self._judge(spent + self._pace * (total - done))
        return None

    def _judge(self, seconds: float) -> None:
        if self._told and _within(self._told, seconds, _FAR_OFF):
            return
        if self._warned:
            self._tell(f"At its pace now, it takes roughly {_length(seconds)} in all.")
        elif seconds > LONG:
            length = _length(seconds)
            self._tell(f"This is a long job: roughly {length} at its pace so far. Ctrl-C stops it.")
        else:
            return
        self._warned, self._told = True, seconds


def _within(one: float, other: float, factor: float) -> bool:
    return max(one, other) <= factor * min(one, other)


def _length(seconds: float) -> str:
    minutes = max(1, round(seconds / 60))
    return count(minutes, "minute") if minutes < 120 else f"{minutes // 60:,} hours"


def simulating(peers: int, rounds: int) -> int:
    """Roughly the seconds that a simulation takes, at the pace of benchmarks/simulate.py."""
    return peers * rounds // 25_000_000


def plain(text: str) -> str:
    """Spell out control characters, which a terminal would otherwise obey."""
    return "".join(ascii(c)[1:-1] if c != "\n" and is_harmful(c) else c for c in text)


def as_meant(shown: str) -> str:
    """Undo the escapes that `plain` or the locale put in a name, so that it can be pasted."""

    def character(escape: re.Match[str]) -> str:
        meant = chr(int(escape[0][2:], 16))
        unspellable = not meant.encode(sys.stdout.encoding, errors="ignore")
        return meant if is_harmful(meant) or unspellable else escape[0]

    return re.sub(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})", character, shown)


def host_and_port(bound: tuple[str, int]) -> str:
    """An address in the form that --listen takes."""
    host, port = bound
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listed(names: Iterable[str]) -> str:
    return first_few(names, NAMES_SHOWN)


def count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{plural * (number != 1)}"


def say(text: str = "") -> None:
    _write(plain(text), sys.stdout)


def note(text: str) -> None:
    _write(plain(text), sys.stderr)


def _write(line: str, stream: TextIO | None) -> None:
    try:
        if stream is not None:  # else the command was started with it closed
            print(line, file=stream, flush=True)
    except OSError as error:
        if not _is_closed_pipe(error):
            raise
        _end_quietly()


def _is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL)


def _end_quietly() -> None:
    """The reader has gone, so the command ends as at Ctrl-C, and says no more."""
    import asyncio

    pipe_closed.set()
    with Path(os.devnull).open("wb") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
    if threading.current_thread() is threading.main_thread():
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise KeyboardInterrupt from None
    # Here we are in a thread or in an event loop's callback, where a raised KeyboardInterrupt would
    # be lost. A signal is sent instead.
    signal.raise_signal(signal.SIGINT)


@contextmanager
def never_blocking(serving: bool = False) -> Iterator[None]:
    """Print from a thread while the block runs, so a slow reader cannot stall a node or a link.

    A command that is `serving` outlasts its terminal: it ignores a hang-up, and drops what it
    cannot print. But if the reader of stdout has gone before the first line is written, even such a
    command ends.
    """
    streams: dict[str, Stream] = {}
    failures: list[OSError] = []

    def failed(name: str, error: OSError) -> None:
        unheard = name == "stdout" and not streams[name].has_written
        if _is_closed_pipe(error) and (unheard or not serving):
            _end_quietly()
        elif name == "stdout" and not failures:
            failures.append(error)
            if serving:
                warn(f"cannot write to stdout ({error.strerror}); going on without it")
            else:
                signal.raise_signal(signal.SIGINT)

    writers = dict.fromkeys(("stdout", "stderr"), Writer())
    with suppress(OSError):
        # Separate files get a writer each, as one may be read while the other is not.
        if not os.path.sameopenfile(1, 2):
            writers["stderr"] = Writer()
    patience: float | None = LAST_WORDS
    try:
        with ExitStack() as stack:
            for name in ("SIGHUP", "SIGTTOU") if serving else ():
                if number := getattr(signal, name, None):
                    stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
            for name, writer in writers.items():
                if (real := getattr(sys, name)) and real is getattr(sys, f"__{name}__"):
                    real.flush()
                    may_drop = serving or name == "stderr"
                    streams[name] = Stream(real, writer, may_drop, partial(failed, name))
                    text = io.TextIOWrapper(streams[name], real.encoding, real.errors, None, True)
                    stack.callback(setattr, sys, name, real)
                    stack.callback(text.flush)
                    setattr(sys, name, text)
            yield
        patience = LAST_WORDS if serving else None
    finally:
        try:
            writers["stdout"].drain(patience)
            writers["stderr"].drain(LAST_WORDS)
        finally:
            if failures and not serving:
                raise failures[0]


def warn(text: str) -> None:
    note(f"Warning: {text}")


def complain(text: str) -> None:
    note(f"Error: {text}")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(self.format(record))


def log_warnings() -> None:
    handler = _Notes()
    handler.addFilter(lambda it: it.levelno >= logging.WARNING or it.name == "scripnet.lab.record")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.getLogger("scripnet").addHandler(handler)


def emit(report: object) -> None:
    _write(json.dumps(report, allow_nan=False), sys.stdout)


def table(rows: Iterable[Sequence[object]], indent: str = "  ") -> None:
    from rich.cells import cell_len

    cells = [[plain(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True))
        say((indent + "  ".join(padded)).rstrip())


@contextmanager
def progress(
    label: str, in_bytes: bool = False, expected: int = 0
) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar on stderr, and yield a function to call with (done, total).

    `expected` is the number of seconds that the job is expected to take, for warning of a long one.
    """
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import DownloadColumn, MofNCompleteColumn, Progress

    notice = LongJobNotice(note, expected, sample=APP_SAMPLE if label == "Seconds" else SAMPLE)
    console = Console(stderr=True)
    columns = (
        *Progress.get_default_columns(),
        DownloadColumn() if in_bytes else MofNCompleteColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(escape(plain(label)), total=None)

        def advance(done: int, total: int) -> None:
            if not in_bytes:  # a resumed download starts with a leap, so its pace would mislead
                notice.advance(done, total)
            bar.update(task, completed=done, total=total)

        yield advance


@contextmanager
def interruptible() -> Iterator[None]:
    """The first signal raises KeyboardInterrupt. Later ones cannot cut the clean-up short."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signals.append(signal.SIGHUP)  # under nohup it is ignored, and stays so

    def interrupt(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
