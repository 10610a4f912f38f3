"""Patches a process for the virtual clock, keeps its peers apart, and refuses what cannot run.

A refusal ends the process there and then. An exception could be caught by the app, and the run
would go on to a wrong figure.
"""

import asyncio
import faulthandler
import gc
import io
import os
import random
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NoReturn

import numpy as np
from nacl import bindings as sodium

from scripnet.lab.hosts.orders import BLOCKED, STARTING
from scripnet.lab.scenario.pickling import is_own, is_own_file
from scripnet.lab.virtual.clock import OWNER, Owner, VirtualLoop
from scripnet.node.files.share.watcher import WATCHER, Watcher
from scripnet.protocol.cache import Cache
from scripnet.protocol.errors import BadInput

_RESCAN = 60.0  # seconds between rescans for changes with no event, such as writes to an open file
_TICK = 0.011  # real seconds in which the system may give two writes one time stamp
_MOST_FOLDERS = 10_000
_WRITES = os.O_WRONLY | os.O_RDWR
# Python's audit events that change files, and how many of their arguments are paths.
CHANGES = {"open": 1, "os.rename": 2, "os.link": 2, "os.symlink": 2} | dict.fromkeys(
    ("os.remove", "os.rmdir", "os.mkdir", "os.truncate", "os.chmod", "os.utime"), 1
)

_real_time = time.time
_watching: dict[str, list["AuditWatcher"]] = {}  # by folder
_linkless: set[str] = set()  # folders whose paths were found to hold no symbolic link

# The functions of `random` are bound methods of one hidden generator, so a peer gets a generator of
# its own by replacing them.
_DRAWS = [name for name in random.__all__ if hasattr(getattr(random, name), "__self__")]

EPOCH = 946_684_800  # the Unix time at which a run begins: the first second of 2000

_SOCKET, _PROCESS = "opens a socket", "starts a process"
_REFUSED = {
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg"), _SOCKET),
    **dict.fromkeys(("os.fork", "os.forkpty", "os.exec"), _PROCESS),
}
# Libraries do these as they are imported, only to learn what the system has.
_REFUSED_AFTER_IMPORT = {
    **dict.fromkeys(("socket.__new__", "socket.bind", "socket.getaddrinfo"), _SOCKET),
    **dict.fromkeys(("socket.gethostbyname", "socket.gethostbyaddr"), _SOCKET),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn"), _PROCESS),
}
_HEARD = frozenset([*_REFUSED, *_REFUSED_AFTER_IMPORT, *CHANGES, "os.chdir"])
_SOCKET_METHODS = ("add_reader", "add_writer", "create_server", "create_connection")
_SIGNATURES = 4096
# Work given to `run_in_executor` that sleeps for this many seconds in all is taken to be endless.
_LONGEST_SLEEP = 86_400
_real_sleep, _real_wait = time.sleep, threading.Condition.wait


# Reports changes in a shared folder to a node on the virtual clock.
#
# The usual watcher needs a thread, which cannot run on that clock. This one learns of changes from
# Python's audit events instead.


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


class PeerIsolation(Owner):
    """A working folder, a log, generators of random numbers, and the user's own modules."""

    libraries: set[str] = set()  # noqa: RUF012 (the names of the modules that all share)

    def __init__(self, log: Path) -> None:
        self.name = "a peer"
        self.log = log.open("a", encoding="utf-8", errors="backslashreplace", buffering=1)
        self.context = copy_context()
        self.context.run(OWNER.set, self)
        generator = random.Random(0)
        self._draws = {name: getattr(generator, name) for name in _DRAWS}
        self._bits: np.random.BitGenerator = np.random.MT19937(0)
        self._folder: int | str = str(log.parent)
        self._modules: dict[str, ModuleType] = {}
        self._streams = sys.stdout, sys.stderr  # an app may redirect them
        PeerIsolation.libraries = PeerIsolation.libraries or set(sys.modules)

    def enter(self) -> None:
        os.chdir(self._folder)
        vars(random).update(self._draws)
        np.random.set_bit_generator(self._bits)  # type: ignore[attr-defined,unused-ignore]
        sys.modules.update(self._modules)
        self._swap_streams()

    def leave(self) -> None:
        self._swap_streams()
        if len(sys.modules) != len(self.libraries) + len(self._modules):  # it imported something
            # Classify all new modules before removing any, since a package with no __init__.py asks
            # its parent for its path.
            new = {name: sys.modules[name] for name in sys.modules.keys() - self.libraries}
            self._modules = {name: it for name, it in new.items() if is_own(name, it)}
            PeerIsolation.libraries = sys.modules.keys() - self._modules.keys()
        for name in self._modules:
            sys.modules.pop(name, None)

    def _swap_streams(self) -> None:
        self._streams, (sys.stdout, sys.stderr) = (sys.stdout, sys.stderr), self._streams

    def moved(self, folder: str) -> None:
        """Note that the app has changed its working folder.

        A descriptor is kept, since it is quicker to enter than a path and follows a renamed folder.
        """
        if isinstance(self._folder, int):
            os.close(self._folder)
        self._folder = os.open(folder, os.O_RDONLY) if os.chdir in os.supports_fd else folder


class _Logs(io.TextIOBase):
    """Stands for stdout and stderr, and writes to the log of the peer whose code is running."""

    encoding = "utf-8"

    def __init__(self, loop: VirtualLoop) -> None:
        self._loop = loop

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target(), name)

    def write(self, text: str) -> int:
        return int(self._target().write(text))

    def _target(self) -> Any:
        owner = self._loop.owner
        return owner.log if isinstance(owner, PeerIsolation) else sys.__stderr__


class ProcessPatches:
    def __init__(self, loop: VirtualLoop, seed: int, give_up: Callable[[Exception], NoReturn]):
        self.playing = False  # False until the run begins, while the apps are being imported
        self._loop, self._give_up = loop, give_up
        self._main = threading.get_ident()
        threading.Thread(target=self._watch, daemon=True).start()
        for clock, start in (("time", EPOCH), ("monotonic", 0), ("perf_counter", 0)):
            setattr(time, clock, lambda start=start: start + loop.time())
            setattr(time, f"{clock}_ns", lambda start=start: round(1e9 * (start + loop.time())))
        vars(time).update(sleep=self._sleep)
        vars(os).update(fsync=lambda descriptor: None)  # nothing here outlasts the run
        vars(asyncio).update(run=lambda *_, **__: self.refuse("starts an event loop of its own"))
        for method in (*_SOCKET_METHODS, *(name for name in dir(loop) if name.startswith("sock_"))):
            setattr(loop, method, lambda *_, **__: self.refuse(_SOCKET))
        threading.Thread.start = lambda _: self.refuse("starts a thread")  # type: ignore[method-assign,assignment]
        threading.Condition.wait = lambda it, timeout=None: self._wait(it, timeout)  # type: ignore[method-assign,assignment]
        _remember_signatures()
        sys.stdout = sys.stderr = _Logs(loop)
        # Each peer gets its own functions in `random`, but a library that imported them earlier
        # still uses the shared generator. So that one is seeded too.
        random.seed(seed)
        gc.set_threshold(50_000)  # all the peers' objects are one heap, and few are in cycles
        WATCHER.set(AuditWatcher)
        sys.addaudithook(self._hear)

    def refuse(self, what: str, frame: FrameType | None = None) -> NoReturn:
        owner = self._loop.owner
        who = f"the app at {owner.name}" if isinstance(owner, PeerIsolation) else "a peer"
        stack = traceback.walk_stack(frame or sys._getframe())
        own = [(at, line) for at, line in stack if is_own_file(at.f_code.co_filename)]
        where = "".join(traceback.StackSummary.extract(reversed(own)).format()).rstrip()
        advice = "Run it in real time with `scripnet lab`, or in Python `run`"
        text = f"{who} {what}, which the virtual clock cannot follow. {advice}"
        self._give_up(BadInput(f"{text}. It was at:\n{where}" if where else text))

    def _sleep(self, seconds: float) -> None:
        self._loop.slept += max(0, seconds)
        if self._loop.slept >= (_LONGEST_SLEEP if self._loop.in_thread else BLOCKED):
            self.refuse("blocks in time.sleep")

    def _wait(self, condition: threading.Condition, timeout: float | None) -> bool:
        """Refuse a timed wait on the main thread, as `threading.Event` and `queue.Queue` make.

        No other thread could wake it, and the virtual clock would not see the time pass.
        """
        if timeout and threading.get_ident() == self._main:
            self.refuse("waits for another thread")
        return _real_wait(condition, timeout)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _HEARD or not isinstance(owner := self._loop.owner, PeerIsolation):
            return
        if event in CHANGES:
            note_change(event, arguments)
        elif event == "os.chdir":
            if self._loop.calling and not isinstance(to := arguments[0], int) and os.path.isdir(to):  # noqa: PTH112
                owner.moved(os.path.abspath(to))  # noqa: PTH100
        elif what := _REFUSED.get(event) or (not _importing() and _REFUSED_AFTER_IMPORT[event]):
            self.refuse(what)

    def _watch(self) -> None:
        """Watch in real time for an app that blocks.

        If even this thread cannot run, faulthandler ends the process.
        """
        before, seconds = None, 0
        while True:
            patience = BLOCKED if self.playing else STARTING
            faulthandler.dump_traceback_later(2 * patience, exit=True, file=2)
            _real_sleep(1)
            calling = self._loop.calling if self._loop.owner else None
            before, seconds = calling, seconds + 1 if calling and calling is before else 0
            if seconds >= patience:
                self.refuse(f"has blocked for {seconds} s", sys._current_frames()[self._main])


def _remember_signatures() -> None:
    """Spare all peers the check of a signature that one of them has lately made or checked."""
    # Signed messages that are known to be valid, each with its signer's public key.
    sound: Cache[tuple[bytes, bytes], None] = Cache(_SIGNATURES)
    real_sign, real_open = sodium.crypto_sign, sodium.crypto_sign_open

    def crypto_sign(message: bytes, sk: bytes) -> bytes:
        signed = real_sign(message, sk)
        sound[signed, sodium.crypto_sign_ed25519_sk_to_pk(sk)] = None
        return signed

    def crypto_sign_open(signed: bytes, pk: bytes) -> bytes:
        if (signed, pk) not in sound:
            real_open(signed, pk)
            sound[signed, pk] = None
        return signed[sodium.crypto_sign_BYTES :]

    vars(sodium).update(crypto_sign=crypto_sign, crypto_sign_open=crypto_sign_open)


def _importing() -> bool:
    """Whether a library is being imported. The app's own modules do not count."""
    stack = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe()))
    module = next((code for code in stack if code.co_name == "<module>"), None)
    return bool(
        module and module.co_filename != sys.argv[0] and not is_own_file(module.co_filename)
    )
