"""A member's requests and sales, kept in its home as lines of JSON.

The history is no part of the wallet. A thread appends to it and never syncs it, so a slow, full or
damaged disk can cost rows, but never a trade.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from scripnet.node.tasks import log
from scripnet.protocol import files

COLUMNS = (
    *("time", "client", "server", "side", "service", "file"),
    *("outcome", "size", "duration", "want", "peer_id"),
)
Ending = Literal["served", "no_token", "refused", "failed", "cut_short"]

# The bytes at which each file replaces its predecessor, NAME.old. Being turned away costs a member
# nothing, so such rows have a file of their own, where they cannot push out the others.
_MAIN, _REFUSALS = "history", "history-refusals"
LIMITS = {_MAIN: 8 << 20, _REFUSALS: 1 << 20}
_OFF = "history.off"

BACKLOG = 50_000  # entries that may wait for the disk
_PAUSE = 0.25  # seconds between writes, so that a busy node's trades share one
_LAST_WRITE = 2.0  # seconds for which a stopping node waits for the disk


class Entry(msgspec.Struct, array_like=True, gc=False):
    """One request, or a run of a file's pieces that all went unserved in the same way."""

    time: Annotated[float, Meta(ge=0, le=1e11)]  # when it began, in seconds since 1970
    side: Literal["buyer", "seller"]
    outcome: Ending
    peer: str  # the other member's name, if there was one
    peer_id: str
    service: str
    file: str
    size: int
    duration: float
    # What every seller that was asked can see of the request: the start of a file's id, or for a
    # service the token that was shown.
    want: str = ""
    piece: int | None = None
    count: Annotated[int, Meta(ge=1, le=files.PIECES)] = 1

    def is_continued_by(self, other: "Entry") -> bool:
        return (
            self.piece is not None
            and other.piece == self.piece + self.count
            and self.outcome == other.outcome != "served"
            and (self.side, self.want, self.peer_id) == (other.side, other.want, other.peer_id)
            and self.size == other.size
            and abs(self.time - other.time) < _PAUSE
        )

    def rows(self, member: str) -> Iterator[dict[str, object]]:
        """A row of `COLUMNS` for each request, in the history of the member with this name."""
        when = datetime.fromtimestamp(self.time, UTC).isoformat(timespec="microseconds")
        pair = (member, self.peer) if self.side == "buyer" else (self.peer, member)
        same = when, *pair, self.side, self.service, self.file, self.outcome, self.size
        for step in range(self.count):
            want = self.want if self.piece is None else f"{self.want}/{self.piece + step}"
            yield dict(zip(COLUMNS, (*same, self.duration, want, self.peer_id), strict=True))


def short_id(file: str) -> str:
    """Enough of a file's id, in hex, to tell it from the others that a member wants."""
    return file[:16]


class HistoryFiles:
    """Any process may read, clear or switch these, whether or not a node is running."""

    def __init__(self, home: Path) -> None:
        self.home = home

    @property
    def is_on(self) -> bool:
        return not (self.home / _OFF).exists()

    def switch(self, on: bool) -> None:
        if on:
            (self.home / _OFF).unlink(missing_ok=True)
        else:
            (self.home / _OFF).touch(0o600)

    def settle(self) -> None:
        """Wait for the entries that a running node may be holding back since its last write."""
        written = 0.0
        for name in LIMITS:
            with suppress(OSError):
                written = max(written, self._paths(name)[0].stat().st_mtime)
        time.sleep(min(max(0.0, written + 1.2 * _PAUSE - time.time()), 1.2 * _PAUSE))

    def clear(self) -> None:
        for name in LIMITS:
            for path in self._paths(name):
                path.unlink(missing_ok=True)

    def read(self) -> tuple[list[Entry], int]:
        """The entries in order of time, and the number of damaged lines."""
        entries, damaged, decode = [], 0, msgspec.json.Decoder(Entry).decode
        for name in LIMITS:
            for line in self._lines(name):
                try:
                    entries.append(decode(line))
                except (msgspec.DecodeError, UnicodeError, RecursionError):
                    damaged += 1
        return sorted(entries, key=lambda entry: entry.time), damaged

    def append(self, entries: list[Entry]) -> None:
        lines: dict[str, list[bytes]] = {}
        for entry in entries if self.is_on else ():
            entry.file, entry.peer = _storable(entry.file), _storable(entry.peer)
            name = _REFUSALS if entry.side == "seller" and entry.outcome != "served" else _MAIN
            lines.setdefault(name, []).append(msgspec.json.encode(entry) + b"\n")
        for name, left in lines.items():
            while left := self._fill(name, left):
                Path.replace(*self._paths(name))

    def _fill(self, name: str, lines: list[bytes]) -> list[bytes]:
        """Write the lines for which the file has room, and give the rest."""
        path, _ = self._paths(name)
        with open(path, "a+b", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            if size := file.seek(0, os.SEEK_END):
                file.seek(size - 1)
                if file.read(1) != b"\n":  # a full disk or a power cut has torn the last line
                    size += file.write(b"\n")
            for place, line in enumerate(lines):
                if size and size + len(line) > LIMITS[name]:
                    return lines[place:]
                size += file.write(line)
        return []

    def _lines(self, name: str) -> Iterator[bytes]:
        with ExitStack() as stack:
            # The newer file is opened first. If it becomes the older one just then, it is met
            # twice, which can be seen. In the other order it would be missed.
            opened = []
            for path in self._paths(name):
                with suppress(FileNotFoundError):
                    opened.append(stack.enter_context(path.open("rb")))
            if len(opened) == 2 and os.path.sameopenfile(*(it.fileno() for it in opened)):
                opened.pop()
            for file in reversed(opened):
                # A last line that starts well but has no end may be being written.
                yield from (it for it in file if it.endswith(b"\n") or not it.startswith(b"["))

    def _paths(self, name: str) -> tuple[Path, Path]:
        return self.home / f"{name}.jsonl", self.home / f"{name}.old"


def _storable(text: str) -> str:
    return text[: files.QUERY].encode(errors="backslashreplace").decode()


class HistoryWriter:
    """Takes the entries of one run of a node. `add` neither waits for the disk nor raises."""

    def __init__(self, home: Path) -> None:
        self._files = HistoryFiles(home)
        self._waiting: list[Entry] = []
        self._lock = threading.Lock()
        self._due, self._closed = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None
        self._losing = False

    def add(self, entry: Entry) -> None:
        with self._lock:
            if self._waiting and self._waiting[-1].is_continued_by(entry):
                self._waiting[-1].count += 1
            elif len(self._waiting) < BACKLOG:
                self._waiting.append(entry)
            else:
                self._lose("the disk does not keep up")
            if not self._due.is_set():
                self._due.set()
            if self._thread is None:
                self._start()

    def close(self) -> None:
        self._closed.set()
        self._due.set()
        if thread := self._thread:
            thread.join(_LAST_WRITE)
            if thread.is_alive():
                self._lose("the disk does not keep up")

    def _start(self) -> None:
        thread = threading.Thread(target=self._keep_writing, name="scripnet-history", daemon=True)
        try:
            thread.start()
        except RuntimeError as error:
            self._lose(error)
        else:
            self._thread = thread

    def _keep_writing(self) -> None:
        while True:
            self._due.wait()
            self._due.clear()
            with self._lock:
                entries, self._waiting = self._waiting, []
                if self._closed.is_set() and not entries:
                    self._thread = None  # a request that ends after its node starts another
                    return
            try:
                self._files.append(entries)
            except OSError as error:
                self._lose(error)
            else:
                self._losing &= not entries
            if self._closed.wait(_PAUSE):
                self._due.set()

    def _lose(self, why: object) -> None:
        if not self._losing:
            self._losing = True
            log.warning(
                "the history in %s is losing rows: %s. Trade goes on", self._files.home, why
            )
