"""Takes from a process what Windows lacks, when it is copied in as `sitecustomize`."""

import asyncio
import os
import shutil
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import filelock

_open, _stat, _BINARY = os.open, os.stat, 1 << 30


def lacking(*_):
    raise NotImplementedError


class DefaultLoop(asyncio.SelectorEventLoop):
    add_reader = add_writer = remove_reader = remove_writer = lacking


def opening(path, flags, *rest, **named):
    if Path(os.fsdecode(path)).is_dir():
        raise PermissionError(13, "Permission denied", path)
    assert flags & _BINARY or Path(os.fsdecode(path)).name != "file", "a download in text mode"
    return _open(path, flags & ~_BINARY, *rest, **named)


def unless_open(change):
    def guarded(*paths, **named):
        held = set()
        for descriptor in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                held.add(str(descriptor.readlink()))
        for path in map(os.path.realpath, paths):
            if path in held and not path.endswith("/lock"):
                raise PermissionError(13, "The file is being used", path)
        return change(*paths, **named)

    return guarded


class Blockless:
    def __init__(self, *args, **named):
        self._status = _stat(*args, **named)

    def __getattr__(self, name):
        if name == "st_blocks":
            raise AttributeError(name)
        return getattr(self._status, name)


def take_away():
    # On Windows the library locks in another way. Here it needs all of this system's flags.
    sys.modules[filelock.FileLock.__module__].os = SimpleNamespace(**vars(os))
    for module, names in (
        (os, "pread pwrite posix_fadvise killpg O_NOFOLLOW O_NONBLOCK"),
        (signal, "SIGPIPE SIGHUP SIGUSR1"),
        (asyncio, "start_unix_server open_unix_connection"),
    ):
        for name in names.split():
            delattr(module, name)
    pair = socket.socketpair
    socket.socketpair = lambda family=socket.AF_UNIX: pair(family)  # the loop's own wake-up
    del socket.AF_UNIX
    asyncio.SelectorEventLoop.add_signal_handler = lacking
    asyncio.DefaultEventLoopPolicy._loop_factory = DefaultLoop
    sys.modules.update(uvloop=None, resource=None)
    os.O_BINARY, os.open, os.stat = _BINARY, opening, Blockless
    os.rename, os.replace, os.unlink = map(unless_open, (os.rename, os.replace, os.unlink))
    shutil._use_fd_functions = False  # as it finds for itself on Windows


if __name__ == "sitecustomize":
    take_away()
