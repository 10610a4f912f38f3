"""Reports changes in a shared folder to a node on the virtual clock.

The usual watcher needs a thread, which cannot run on that clock. This one learns of changes from
Python's audit events instead.
"""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any

from scripnet.node.files.sharing.folder_watch import Watcher

_RESCAN = 60.0  # seconds between rescans for changes with no event, such as writes to an open file
_TICK = 0.011  # real seconds in which the system may give two writes one time stamp
_MOST_FOLDERS = 10_000
_WRITES = os.O_WRONLY | os.O_RDWR
# Python's audit events that change files, and how many of their arguments are paths.
CHANGES = {"open": 1, "os.rename": 2, "os.link": 2, "os.symlink": 2} | dict.fromkeys(
    ("os.remove", "os.rmdir", "os.mkdir", "os.truncate", "os.chmod", "os.utime"), 1
)

_real_time, _real_sleep = time.time, time.sleep
_watching: dict[str, list["AuditWatcher"]] = {}  # by folder
_linkless: set[str] = set()  # folders whose paths were found to hold no symbolic link


class AuditWatcher(Watcher):
    sweep = _RESCAN

    def __init__(self, folder: Path, on_change: Callable[[list[bytes] | None], None]) -> None:
        super().__init__(folder, on_change)
        self._context = copy_context()
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self.working = True
        _watching.setdefault(str(self._folder), []).append(self)
        self._rescan()

    async def stop(self) -> None:
        if timer := self._timer:
            self._timer, self.working = None, False
            timer.cancel()
            _watching[str(self._folder)].remove(self)

    def tell(self, path: str) -> None:
        self._loop.call_soon(self._on_change, [os.fsencode(path)], context=self._context)

    def _rescan(self) -> None:
        self._on_change(None)
        self._timer = self._loop.call_later(_RESCAN, self._rescan)


def note_change(event: str, arguments: tuple[Any, ...]) -> None:
    """One of CHANGES is about to happen."""
    if _watching and (event != "open" or arguments[2] & _WRITES):
        _tell_watchers(arguments[: CHANGES[event]])
    if event in ("os.symlink", "os.rename") or len(_linkless) > _MOST_FOLDERS:
        _linkless.clear()


def _tell_watchers(paths: tuple[Any, ...]) -> None:
    for given in paths:
        if isinstance(given, int):
            continue
        folder, name = os.path.split(os.path.abspath(os.fsdecode(given)))  # noqa: PTH100 (for speed)
        folder = _without_links(folder)
        while True:
            for watcher in _watching.get(folder, ()):
                _await_new_stamp(Path(folder, name))
                watcher.tell(name)
            above, _, level = folder.rpartition(os.sep)
            if not level:
                break
            folder, name = above or os.sep, f"{level}/{name}"


def _without_links(folder: str) -> str:
    """As `os.path.realpath`, which asks the system about every level of the path each time."""
    if folder not in _linkless:
        above = os.path.dirname(folder)  # noqa: PTH120
        if above != folder and (os.path.islink(folder) or _without_links(above) != above):  # noqa: PTH114
            return os.path.realpath(folder)
        _linkless.add(folder)
    return folder


def _await_new_stamp(file: Path) -> None:
    """Wait in real time until a write would give the file a new time stamp.

    Virtual minutes can pass within one tick of the real clock, and the change would go unseen.
    """
    with suppress(OSError):
        if file.is_file() and (age := _real_time() - file.stat().st_ctime) < _TICK:
            _real_sleep(_TICK - max(age, 0))
