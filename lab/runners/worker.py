"""A worker process: it reads pickled experiments from its parent, and sends back the results.

It runs experiments on arrays itself. The virtual clock patches a process for good, so each of those
runs is made by a forked copy, which saves importing everything again. Where there is no fork, such
a run is the worker's last.
"""

import gc
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from time import monotonic  # this stays the real clock after `time.monotonic` is patched
from typing import NoReturn

from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.orders import HOST_VARIABLE
from scripnet.lab.runners.network import LOOPBACK
from scripnet.lab.runners.runner import perform_here
from scripnet.lab.virtual.clock import VirtualLoop
from scripnet.lab.virtual.hosts import VirtualHosts
from scripnet.lab.virtual.sandbox import ProcessPatches
from scripnet.node import tasks
from scripnet.protocol.errors import ScripnetError

_PROGRESS_EVERY = 0.05  # real seconds

_copies: set[int] = set()  # the process id of the copy that is at work, if one is


def _main() -> None:
    # The parent removes this folder, however this process ends.
    tempfile.tempdir = os.environ["TMPDIR"] = sys.argv.pop(1)
    os.environ[HOST_VARIABLE] = LOOPBACK
    tasks.allow_many_files()
    orders: SimpleQueue[tuple[bool, bytes]] = SimpleQueue()  # whether to fork, and what to run
    parent = pipes.listen_to_parent(tuple[bool, bytes], orders.put, _kill_copies)
    told = monotonic()

    def send(outcome: object) -> None:
        pipes.write(parent, pipes.encode(pickle.dumps(outcome)))

    def progress(done: int, total: int) -> None:
        """Send progress to the parent, but only now and then.

        Hundreds of virtual seconds can pass in a real one, and each message wakes the parent.
        """
        nonlocal told
        if done in (0, total) or monotonic() > told + _PROGRESS_EVERY:
            told = monotonic()
            pipes.write(parent, pipes.encode((int(done), int(total))))  # not numpy's ints

    def give_up(error: Exception) -> NoReturn:
        send(error)
        processes.exit_now(1)

    def perform(pickled: bytes) -> None:
        experiment: Experiment = pickle.loads(pickled)
        hosts = patches = None
        try:
            if experiment.place == "virtual":
                loop, seed = VirtualLoop(), experiment.scenario.seed
                hosts = VirtualHosts(loop, patches := ProcessPatches(loop, seed, give_up))
            run = perform_here(experiment, progress, lambda news: None, hosts)
            send(replace(run, warnings=tuple(patches.warnings.values())) if patches else run)
        except (ScripnetError, OSError) as error:
            if hosts:
                hosts.dismiss()
            send(error)
        except MemoryError:
            give_up(ScripnetError("the simulation ran out of memory. Make the run smaller"))
        except Exception:  # send the traceback, since stderr may be a peer's log by now
            give_up(ScripnetError(f"the simulation failed:\n{traceback.format_exc().rstrip()}"))

    while True:
        forks, pickled = orders.get()
        if forks:
            pipes.write(parent, pipes.encode(_in_a_copy(partial(perform, pickled))))
        else:
            perform(pickled)


def _in_a_copy(work: Callable[[], None]) -> int:
    """Do the work in a fork with a temporary folder of its own, and give its exit code."""
    import_module("scipy.special")  # each copy would import it again, for its run's intervals
    scratch, (lifeline, held) = tempfile.mkdtemp(), os.pipe()
    gc.freeze()  # or the copy's collector would write to every page that the two share
    # Python warns of forking beside a thread, but ours only reads a pipe that the copy never uses.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        copy = os.fork()
    if not copy:
        try:
            os.close(held)
            threading.Thread(target=_exit_at_end_of, args=(lifeline,), daemon=True).start()
            tempfile.tempdir = os.environ["TMPDIR"] = scratch
            work()
            processes.exit_now(0)
        except BaseException:
            traceback.print_exc()
        finally:
            processes.exit_now(1)
    _copies.add(copy)
    status = os.waitpid(copy, 0)[1]
    _copies.remove(copy)
    os.close(lifeline)
    os.close(held)
    shutil.rmtree(scratch, ignore_errors=True)
    return os.waitstatus_to_exitcode(status)


def _exit_at_end_of(pipe: int) -> None:
    os.read(pipe, 1)  # nothing is written, so this returns when the worker has died
    processes.exit_now(1)


def _kill_copies() -> None:
    for copy in list(_copies):
        with suppress(OSError):
            os.kill(copy, signal.SIGKILL)
            # Wait, so that it writes nothing once its folder is removed. `_in_a_copy` reaps it.
            os.waitid(os.P_PID, copy, os.WEXITED | os.WNOWAIT)


if __name__ == "__main__":
    _main()
