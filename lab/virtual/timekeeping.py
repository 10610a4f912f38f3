"""Makes Python's clocks show the virtual loop's time, and warns of those that cannot.

time-machine changes the calendar's clocks in place, `datetime` among them. The monotonic ones are
replaced here.
"""

import os
import signal
import sys
import time
from collections.abc import Callable
from functools import lru_cache, wraps
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

from scripnet.lab.scenario.pickling import is_own_file
from scripnet.lab.virtual.clock import Owner, VirtualLoop

EPOCH = 946_684_800  # the Unix time at which a run begins: the first second of 2000
# No wait of an app is shorter than this many seconds, as on Linux. A rate limiter may ask for
# 1e-16 s, which is too little for a clock to show, and would ask again for ever.
SHORTEST = 5e-5

_POLLING = 1000  # a peer that reads the same time so often is taken to wait for it to change
_POLL_GROWTH = 1e-10  # each reading then takes this many seconds for each one before it
_LONGEST_POLL = 1e-4
_STEADY = ("MONOTONIC", "MONOTONIC_RAW", "BOOTTIME", "UPTIME", "UPTIME_RAW")
_STAMPS = [f"st_{kind}time{unit}" for kind in "acm" for unit in ("", "_ns")]
_CPU = ("process_time", "process_time_ns", "thread_time", "thread_time_ns")
_LOOP_MODULES = ("asyncio.", "scripnet.lab.virtual.clock.")

is_apps_file = lru_cache(maxsize=None)(is_own_file)


def real_time() -> float:
    """The true Unix time, once the clocks are virtual."""
    return float(_time_machine().escape_hatch.time.time())


def caller(frame: FrameType, through: tuple[str, ...]) -> FrameType:
    """The first frame, from this one outwards, that is in none of those modules or packages."""
    while frame.f_back and f"{module_of(frame)}.".startswith(through):
        frame = frame.f_back
    return frame


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def replace_everywhere(module: ModuleType, functions: dict[str, Any]) -> None:
    """Replace a module's functions, also in the libraries that have imported them by name."""
    new = {id(getattr(module, name)): function for name, function in functions.items()}
    for name, library in list(sys.modules.items()):
        if isinstance(library, ModuleType) and not name.startswith(("scripnet.", "__main__")):
            names = vars(library)
            names.update({key: new[id(it)] for key, it in names.items() if id(it) in new})


def _time_machine() -> Any:
    """The library, which would spend a fifth of a second on importing pytest if it could."""
    if "time_machine" in sys.modules or "pytest" in sys.modules:
        return import_module("time_machine")
    sys.modules["pytest"] = None  # type: ignore[assignment]
    try:
        return import_module("time_machine")
    finally:
        del sys.modules["pytest"]


class Builtin:
    """Stands for a built-in function: it never binds as a method, and is pickled by its name."""

    def __init__(self, module: ModuleType, name: str, function: Callable[..., Any]) -> None:
        wraps(getattr(module, name))(self)
        self.__module__, self._name, self._function = module.__name__, name, function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._function(*arguments, **options)

    def __reduce__(self) -> str:
        return self._name


class Clocks:
    """Patches the process's clocks. `warn` hears what the app did, and the frame that did it."""

    def __init__(self, loop: VirtualLoop, warn: Callable[[str, FrameType], None]) -> None:
        self._loop, self._warn, self._sleep = loop, warn, time.sleep
        self._readings: dict[Owner, tuple[float, int]] = {}  # the last time read, and how often
        traveller = _time_machine().travel(EPOCH, tick=False).start()
        traveller.time_ns = lambda: EPOCH * 10**9 + self._read_ns()
        loop.shortest, loop.postpone = SHORTEST, self._postpone
        ctime, asctime = time.ctime, time.asctime
        functions: dict[str, Any] = {
            **dict.fromkeys(("monotonic", "perf_counter"), self._read),
            **dict.fromkeys(("monotonic_ns", "perf_counter_ns"), self._read_ns),
            "ctime": lambda at=None, /: ctime(time.time() if at is None else at),
            "asctime": lambda *at: asctime(*at or [time.localtime()]),
            "sleep": lambda wait, /: self._sleep(SHORTEST if 0 < wait < SHORTEST else wait),
        }
        if hasattr(time, "clock_gettime"):
            functions["clock_gettime"] = self._by_id(time.clock_gettime, self._read)
            functions["clock_gettime_ns"] = self._by_id(time.clock_gettime_ns, self._read_ns)
        replace_everywhere(time, {name: Builtin(time, name, it) for name, it in functions.items()})
        self._watch(time, _CPU, "reads the CPU's time, which stays real")
        self._watch(os, ("times",), "reads the CPU's time, which stays real")
        self._watch(signal, ("alarm", "setitimer"), "sets a signal's timer, which stays real")
        for name in _STAMPS:
            setattr(os.stat_result, name, self._stamp(getattr(os.stat_result, name)))

    def _read(self) -> float:
        """The time. It passes while a peer polls it, though computing otherwise takes none."""
        now = self._loop.time()
        if owner := self._loop.owner:
            last, count = self._readings.get(owner, (now, 0))
            count = count + 1 if last == now else 0
            if count > _POLLING:
                self._sleep(min(count * _POLL_GROWTH, _LONGEST_POLL))
                now = self._loop.time()
            self._readings[owner] = now, count
        return now

    def _read_ns(self) -> int:
        return round(1e9 * self._read())

    def _postpone(self, when: float) -> float:
        """When a timer that was set for almost now is due. The node's own stay as they are."""
        setter, now = module_of(caller(sys._getframe(1), _LOOP_MODULES)), self._loop.time()
        is_threads_wait = setter == "scripnet.lab.virtual.threads" and when > now
        return now + SHORTEST if is_threads_wait or not setter.startswith("scripnet.") else when

    def _by_id(self, real: Callable[[int], Any], steady: Callable[[], Any]) -> Callable[[int], Any]:
        ids = {getattr(time, f"CLOCK_{name}", None) for name in _STEADY}

        def read(clock: int, /) -> Any:
            if clock in ids:
                return steady()
            if clock != time.CLOCK_REALTIME:
                self._note("reads a clock of the system's that stays real", sys._getframe(2))
            return real(clock)

        return read

    def _watch(self, module: ModuleType, names: tuple[str, ...], what: str) -> None:
        def watched(real: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                self._note(what, sys._getframe(2))
                return real(*arguments)

            return call

        present = {name: watched(getattr(module, name)) for name in names if hasattr(module, name)}
        replace_everywhere(module, {name: Builtin(module, name, present[name]) for name in present})

    def _stamp(self, field: Any) -> property:
        def read(status: os.stat_result) -> Any:
            reader = caller(sys._getframe(1), ("genericpath.",))  # as `os.path.getmtime`
            self._note("reads a file's time stamp, which shows real time", reader)
            return field.__get__(status)

        return property(read)

    def _note(self, what: str, frame: FrameType) -> None:
        if is_apps_file(frame.f_code.co_filename):
            self._warn(what, frame)
