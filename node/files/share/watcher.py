"""Hears from the operating system what has changed under a folder, and warns of trouble with it."""

import asyncio
import logging
import os
import threading
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from scripnet.node.tasks import in_thread, log
from scripnet.protocol.names import first_few

FLOOD = 5000  # after this many changes at once, the system may have dropped others

_REMOTE = ("nfs", "cifs", "smb", "fuse.", "9p", "afs", "ceph", "vboxsf", "virtiofs")


def warn(root: Path, text: str, paths: list[str] | None = None) -> None:
    if paths:
        text += ": " + first_few(map(repr, paths))
    log.warning("%s", text, extra={"shared_path": root})


@contextmanager
def forwarded(roots: Container[Path], tell: Callable[[str], None]) -> Iterator[None]:
    """While the block runs, `tell` also gets the warnings about these paths."""

    def forward(record: logging.LogRecord) -> bool:
        if getattr(record, "shared_path", None) in roots:
            tell(record.getMessage())
        return True

    log.addFilter(forward)
    try:
        yield
    finally:
        log.removeFilter(forward)


class Watcher:
    """Calls `on_change` on the loop with the changed paths, or None if it may have missed some."""

    sweep = 2.0  # the least seconds between sweeps of the folders, which find what was missed

    def __init__(self, folder: Path, on_change: Callable[[list[bytes] | None], None]) -> None:
        self.working = False  # while this is false, the folder must be polled
        self._folder, self._on_change = folder, on_change
        self._loop = asyncio.get_running_loop()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        self._stop.clear()
        # It gets its own thread, since in the pool it would occupy a worker for good.
        self._thread = threading.Thread(target=self._run, name="scripnet-watch", daemon=True)
        self._thread.start()

    async def stop(self) -> None:
        self._stop.set()
        if thread := self._thread:
            self._thread = None
            await in_thread(thread.join)

    def _run(self) -> None:
        try:
            if not _is_remote(self._folder):
                self._watch()
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            self.working = False
            self._loop.call_soon_threadsafe(self._on_change, None)
            if os.path.lexists(self._folder):  # a drive that left is watched again when it returns
                self._loop.call_soon_threadsafe(warn, self._folder, self._warning(error))
        finally:
            self.working = False

    def _warning(self, error: Exception) -> str:
        cause = str(error)
        if "watch limit" in cause:
            cause = "the system's limit on watches is reached. Raise fs.inotify.max_user_watches"
        elif "too many open files" in cause.lower():
            cause += ". Raise fs.inotify.max_user_instances"
        return (
            f"{str(self._folder)!r} cannot be watched, so it is polled and changes take longer to "
            f"show: {cause}"
        )

    def _watch(self) -> None:
        import watchfiles

        for changes in watchfiles.watch(
            self._folder,
            watch_filter=None,
            debounce=500,
            step=100,
            stop_event=self._stop,
            rust_timeout=1000,
            yield_on_timeout=True,  # the first yield shows that the watches are in place
            force_polling=False,
            ignore_permission_denied=False,  # True would hide every error, also a limit on watches
        ):
            if not self.working or len(changes) >= FLOOD:
                self.working = True
                self._loop.call_soon_threadsafe(self._on_change, None)
            elif changes:
                paths = [Path(path).relative_to(self._folder).parts for _, path in changes]
                heard = [os.fsencode("/".join(parts)) for parts in paths]
                self._loop.call_soon_threadsafe(self._on_change, heard)


WATCHER: ContextVar[type[Watcher]] = ContextVar("scripnet.watcher", default=Watcher)
"""The class of watcher for new shares. A virtual clock sets its own, which needs no thread."""


def _is_remote(folder: Path) -> bool:
    """Whether a network drive is involved. A watch there misses what other machines write."""
    kinds = {}
    with suppress(OSError):  # only Linux has this file
        for line in Path("/proc/self/mounts").read_bytes().splitlines():
            _, place, kind, *_ = os.fsdecode(line).split(" ")
            kinds[Path(place.replace("\\040", " "))] = kind
    own = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), "")
    below = (kind for path, kind in kinds.items() if path.is_relative_to(folder))
    return any(kind.startswith(_REMOTE) for kind in (own, *below))
