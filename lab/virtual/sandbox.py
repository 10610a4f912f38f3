"""Patches a process for the virtual clock, keeps its peers apart, and refuses what cannot run.

A refusal ends the process there and then. An exception could be caught by the app, and the run
would go on to a wrong figure.
"""

import asyncio
import faulthandler
import gc
import io
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NoReturn

from nacl import bindings as sodium

from scripnet.lab.hosts import app
from scripnet.lab.hosts.orders import BLOCKED, STARTING
from scripnet.lab.scenario.pickling import is_own, is_own_file
from scripnet.lab.virtual.chance import Chance, seed_process
from scripnet.lab.virtual.clock import OWNER, Owner, VirtualLoop
from scripnet.lab.virtual.surroundings import Surroundings, keep_apart
from scripnet.lab.virtual.threads import Threads
from scripnet.lab.virtual.timekeeping import Clocks, real_time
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

_watching: dict[str, list["AuditWatcher"]] = {}  # by folder
_linkless: set[str] = set()  # folders whose paths were found to hold no symbolic link

_SOCKET, _PROCESS = "opens a socket", "starts a process"
_REFUSED = {
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg"), _SOCKET),
    **dict.fromkeys(("os.fork", "os.forkpty", "os.exec", "os.startfile", "pty.spawn"), _PROCESS),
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
_MOST_TASKS = 5  # whose places a refusal lists, if no line of the app is running
_real_sleep = time.sleep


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
        if file.is_file() and (age := real_time() - file.stat().st_ctime) < _TICK:
            _real_sleep(_TICK - max(age, 0))


class PeerIsolation(Owner):
    """A working folder, a log, generators of random numbers, and the user's own modules."""

    libraries: set[str] = set()  # noqa: RUF012 (the names of the modules that all share)

    def __init__(self, log: Path) -> None:
        self.name = "a peer"
        self.log = log.open("a", encoding="utf-8", errors="backslashreplace", buffering=1)
        self.context = copy_context()
        self.context.run(OWNER.set, self)
        self.surroundings = Surroundings()
        self._chance = Chance(log.stem)
        self._folder: int | str = str(log.parent)
        self._modules: dict[str, ModuleType] = {}
        self._streams = sys.stdout, sys.stderr  # an app may redirect them
        PeerIsolation.libraries = PeerIsolation.libraries or set(sys.modules)

    def enter(self) -> None:
        os.chdir(self._folder)
        self._chance.enter()
        sys.modules.update(self._modules)
        self.surroundings.enter()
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

    def fileno(self) -> int:
        return int(self._target().fileno())

    def _target(self) -> Any:
        owner = self._loop.owner
        return owner.log if isinstance(owner, PeerIsolation) else sys.__stderr__


class ProcessPatches:
    def __init__(self, loop: VirtualLoop, seed: int, give_up: Callable[[Exception], NoReturn]):
        self.playing = False  # False until the run begins, while the apps are being imported
        self._loop, self._give_up = loop, give_up
        threading.Thread(target=self._watch, daemon=True).start()
        self._threads = Threads(loop, self.refuse)
        self.warnings: dict[str, str] = {}  # the first of each kind
        Clocks(loop, self.warn)
        vars(os).update(fsync=lambda descriptor: None)  # nothing here outlasts the run
        if fcntl := sys.modules.get("fcntl"):
            vars(fcntl).pop("F_FULLFSYNC", None)
        for method in (*_SOCKET_METHODS, *(name for name in dir(loop) if name.startswith("sock_"))):
            setattr(loop, method, lambda *_, **__: self.refuse(_SOCKET))
        self._refuse_processes()
        keep_apart(lambda: getattr(loop.owner, "surroundings", None), _importing)
        _remember_signatures()
        sys.stdout = sys.stderr = _Logs(loop)
        seed_process(seed)
        gc.set_threshold(50_000)  # all the peers' objects are one heap, and few are in cycles
        WATCHER.set(AuditWatcher)
        sys.addaudithook(self._hear)

    def _refuse_processes(self) -> None:
        """Refuse the ways to start a process that raise no audit event, or open a socket first."""

        def refuse(*_: object, **__: object) -> NoReturn:
            self.refuse(_PROCESS)

        vars(self._loop).update(subprocess_exec=refuse, subprocess_shell=refuse)
        BaseProcess.start = ProcessPoolExecutor.__init__ = refuse  # type: ignore[method-assign]
        vars(import_module("multiprocessing.util")).update(spawnv_passfds=refuse)

    def refuse_next_step(self, what: str) -> NoReturn:
        """Refuse a loop that spins. It runs on until the app's code does, to show which line."""

        def watch(frame: FrameType, event: str, _: object) -> None:
            if event == "return" and is_own_file(frame.f_code.co_filename):
                self.refuse(what, frame)

        sys.setprofile(watch)
        with suppress(Exception):
            self._loop.run_forever()
        sys.setprofile(None)
        self.refuse(what)

    def warn(self, what: str, frame: FrameType) -> None:
        """Note that the app did something in this frame that may make the run unlike a lab."""
        if what not in self.warnings:
            self.warnings[what] = (
                f"on the virtual clock the app {what}, at {frame.f_code.co_filename}, line "
                f"{frame.f_lineno}. If it acts on that, the run may not repeat, and `scripnet lab` "
                "may give another result."
            )

    def refuse(self, what: str, frame: FrameType | None = None) -> NoReturn:
        self.refuse_at(what, [*traceback.walk_stack(frame or sys._getframe())][::-1])

    def refuse_at(self, what: str, stack: list[tuple[FrameType, int]]) -> NoReturn:
        """The `stack` has frames and their lines, from the outermost call on."""
        owner = self._loop.owner
        who = f"the app at {owner.name}" if isinstance(owner, PeerIsolation) else "a peer"
        where = _own_lines(stack) or self._whereabouts()
        advice = "Run it in real time with `scripnet lab`, or in Python `run`"
        text = f"{who} {what}, which the virtual clock cannot follow. {advice}"
        self._give_up(BadInput(f"{text}. It was at:\n{where}" if where else text))

    def _whereabouts(self) -> str:
        """Where the app is, when only a library's code is running for it."""
        if line := app.started_at(asyncio.current_task(self._loop)):
            return f"  a task that it started at {line}"
        if not isinstance(owner := self._loop.owner, PeerIsolation):
            return ""
        tasks = owner.context.copy().run(app.tasks_of_peer)
        places = dict.fromkeys(_own_lines(app.frames_of(task)) for task in tasks)
        return "\n".join([place for place in places if place][:_MOST_TASKS])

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
                frame = sys._current_frames().get(self._threads.running)
                self.refuse(f"has blocked for {seconds} s", frame)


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


def _own_lines(stack: Iterable[tuple[FrameType, int]]) -> str:
    own = ((frame, line) for frame, line in stack if is_own_file(frame.f_code.co_filename))
    return "".join(traceback.StackSummary.extract(own).format()).rstrip()


def _importing() -> bool:
    """Whether a library is being imported. The app's own modules do not count."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    if not frame or frame.f_globals.get("__name__") == "__main__":
        return False
    return not is_own_file(frame.f_code.co_filename)
