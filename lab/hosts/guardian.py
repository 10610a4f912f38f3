"""A process that clears up after a command, a temporary folder or both, even if the lab is killed.

Its arguments are the folder, which may be "", and then the command, if any. It exits as the command
did, once every process that the command left behind has ended and the folder is gone. On Linux it
adopts every orphan below it. On other POSIX systems it reaches those that stay in the command's
process group, and on Windows only the command.

The lab dismisses it by closing its stdin, as the lab's death also does. A guardian with a folder
waits for that itself, and kills the command. One without passes stdin on to the command, which must
then exit of its own accord, as a host does.

It is run by its path and imports nothing of scripnet, so that it is small and starts at once.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_GRACE = 1.5  # seconds from SIGTERM to SIGKILL, in which multiprocessing frees its shared memory
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_SIGKILL = 9  # Windows lacks the name, but its `os.kill` takes the number
_POSIX = hasattr(os, "killpg")


def _guard(folder: str, command: list[str]) -> int:
    if command:
        try:
            return _run(command, folder or None)
        finally:
            if folder:
                _remove(folder)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    _await_dismissal()
    for pause in (0, 0.5, 1.5, 3):  # the lab's other children may write for some seconds more
        time.sleep(pause)
        _remove(folder)
    return 0


def _run(command: list[str], folder: str | None) -> int:
    def kill(*_: object) -> None:
        _signal(child.pid, _SIGKILL)

    def kill_when_dismissed() -> None:
        _await_dismissal()
        kill()

    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    child = subprocess.Popen(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL if folder else None,
        process_group=0 if _POSIX else None,
        preexec_fn=(lambda: _prctl(_PR_SET_PDEATHSIG, _SIGKILL)) if _POSIX else None,
    )
    if folder:
        threading.Thread(target=kill_when_dismissed, daemon=True).start()
    if not _POSIX:
        return child.wait()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, kill)
    while (ended := os.wait())[0] != child.pid:
        pass
    child.returncode = os.waitstatus_to_exitcode(ended[1])
    _end_the_rest(child.pid)
    return child.returncode


def _await_dismissal() -> None:
    with suppress(OSError):
        os.read(0, 1)  # the lab writes nothing, so this returns when its end closes


def _remove(folder: str) -> None:
    import shutil  # here, so that a host does not wait for it to start

    shutil.rmtree(folder, ignore_errors=True)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _end_the_rest(group: int) -> None:
    if _any_left(group):
        _signal_all(group, signal.SIGTERM)
    began = time.monotonic()
    while _any_left(group) and (waited := time.monotonic() - began) < 2 * _GRACE:
        if waited > _GRACE:
            _signal_all(group, _SIGKILL)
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
    if (code := _guard(sys.argv[1], sys.argv[2:])) < 0:  # the lab reports the signal that ended it
        with suppress(OSError):  # SIGKILL has no handler to reset
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    sys.exit(code)
