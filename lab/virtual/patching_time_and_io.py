"""Patches a process to run on the virtual clock for good, and refuses what cannot run on it.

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
from types import FrameType
from typing import Any, NoReturn

from nacl import bindings as sodium

from scripnet.lab.live.host_messages import BLOCKED, STARTING
from scripnet.lab.scenario.pickling_user_functions import is_own_file
from scripnet.lab.virtual import noticing_file_changes
from scripnet.lab.virtual.clock import VirtualLoop
from scripnet.lab.virtual.peer_isolation import PeerIsolation
from scripnet.node.files.sharing.folder_watch import WATCHER
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.errors import BadInput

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
_HEARD = frozenset([*_REFUSED, *_REFUSED_AFTER_IMPORT, *noticing_file_changes.CHANGES, "os.chdir"])
_SOCKET_METHODS = ("add_reader", "add_writer", "create_server", "create_connection")
_SIGNATURES = 4096
# Work given to `run_in_executor` that sleeps for this many seconds in all is taken to be endless.
_LONGEST_SLEEP = 86_400
_real_sleep, _real_wait = time.sleep, threading.Condition.wait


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
        WATCHER.set(noticing_file_changes.AuditWatcher)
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
        if event in noticing_file_changes.CHANGES:
            noticing_file_changes.note_change(event, arguments)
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
