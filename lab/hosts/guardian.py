"""Runs a command, and when that ends, ends every process that it left behind.

It stands between a lab and a host that runs the user's code, and exits as the host did. On Linux
it adopts every orphan below it. Elsewhere it reaches those that stay in the host's process group.
It is run by its path and imports nothing of scripnet, so that it is small and starts at once.
"""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

_GRACE = 1.5  # seconds from SIGTERM to SIGKILL, in which multiprocessing frees its shared memory
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def _run(command: list[str]) -> int:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    host = subprocess.Popen(
        command, process_group=0, preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    )
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: _signal(host.pid, signal.SIGKILL))
    while (ended := os.wait())[0] != host.pid:
        pass
    host.returncode = os.waitstatus_to_exitcode(ended[1])
    _end_the_rest(host.pid)
    return host.returncode


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _end_the_rest(group: int) -> None:
    if _any_left(group):
        _signal_all(group, signal.SIGTERM)
    began = time.monotonic()
    while _any_left(group) and (waited := time.monotonic() - began) < 2 * _GRACE:
        if waited > _GRACE:
            _signal_all(group, signal.SIGKILL)
        time.sleep(0.01)


def _any_left(group: int) -> bool:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
        return True
    return _signal(-group, 0)


def _signal_all(group: int, number: int) -> None:
    for target in _descendants() or [-group]:
        _signal(target, number)


def _signal(target: int, number: int) -> bool:
    try:
        os.kill(target, number)
    except OSError:
        return False
    return True


def _descendants() -> list[int]:
    """None are found on a system without Linux's /proc."""
    children: dict[int, list[int]] = {}
    for status in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):  # it has just ended
            parent = int((status / "stat").read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(status.name))
    found = children.pop(os.getpid(), [])
    for pid in found:
        found.extend(children.pop(pid, ()))
    return found


if __name__ == "__main__":
    if (code := _run(sys.argv[1:])) < 0:  # the lab reports the signal that ended the host
        with suppress(OSError):  # SIGKILL has no handler to reset
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    sys.exit(code)
