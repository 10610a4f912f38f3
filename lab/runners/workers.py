"""Performs experiments, in worker processes where they need one or there are cores to fill."""

import os
import pickle
import subprocess
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from queue import SimpleQueue

import msgspec

from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.processes import scratch_folder
from scripnet.lab.measures.run import Run
from scripnet.lab.runners.matches import Progress
from scripnet.lab.runners.network import cores
from scripnet.lab.runners.runner import Tell, perform_here, perform_with_baseline
from scripnet.protocol.errors import ScripnetError

# Experiments on arrays move to worker processes if more than this many seconds of work are left. A
# worker takes about a second to start.
_WORTH_WORKERS = 3.0

_Message = tuple[int, int] | bytes  # a worker's progress, or its pickled run or failure


def perform(
    experiment: Experiment, progress: Progress | None = None, tell: Tell | None = None
) -> Run:
    advance, say = progress or (lambda done, total: None), tell or (lambda news: None)
    if experiment.place != "virtual":
        return perform_with_baseline(experiment, lambda each: perform_here(each, advance, say))
    with _Worker() as worker:
        return perform_with_baseline(experiment, lambda each: worker.perform(each, advance))


def perform_all(
    experiments: Sequence[Experiment], tell: Tell | None = None
) -> Generator[Run | ScripnetError | OSError, None, None]:
    """Yield each experiment's run or failure, in order.

    Labs in real time run one at a time, since sharing the CPU would distort their timing.
    """
    began = time.monotonic()
    for done, experiment in enumerate(experiments):
        rest = experiments[done:]
        left = (time.monotonic() - began) / max(done, 1) * len(rest)
        many = (
            experiment.place == "arrays" and left > _WORTH_WORKERS and min(cores(), len(rest)) > 1
        )
        if many or experiment.place == "virtual":
            yield from _side_by_side(rest)
            return
        try:
            yield perform(experiment, tell=tell)
        except (ScripnetError, OSError) as error:
            yield error


def _side_by_side(experiments: Sequence[Experiment]) -> Iterator[Run | ScripnetError | OSError]:
    idle: SimpleQueue[_Worker] = SimpleQueue()

    def attempt(experiment: Experiment) -> Run | ScripnetError | OSError:
        worker = idle.get()
        try:
            return perform_with_baseline(
                experiment, lambda each: worker.perform(each, lambda done, total: None)
            )
        except (ScripnetError, OSError) as error:
            return error
        finally:
            idle.put(worker)

    # The workers are ended first, which frees the threads that wait for them.
    with ThreadPoolExecutor(cores()) as threads, ExitStack() as stack:
        for _ in range(cores()):
            idle.put(stack.enter_context(_Worker()))
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        yield from threads.map(attempt, experiments)


class _Worker:
    """A worker process, started when it is first needed. Another thread may end it at any time."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._stack, self._lock = ExitStack(), threading.Lock()
        self._ended = False

    def __enter__(self) -> "_Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._dismiss()

    def perform(self, experiment: Experiment, progress: Progress) -> Run:
        child = self._start()
        try:
            pipes.write(child.stdin, pipes.encode(pickle.dumps(experiment)))
            while isinstance(message := self._hear(child), tuple):
                progress(*message)
        finally:
            if experiment.place == "virtual" or child.poll() is not None:
                self._dismiss()
        # Unlike a host, a worker is always a process of this user on this machine.
        outcome: Run | Exception = pickle.loads(message)
        if isinstance(outcome, Run):
            return outcome
        raise outcome

    def _hear(self, child: subprocess.Popen[bytes]) -> _Message:
        with suppress(StopIteration, ValueError, msgspec.DecodeError):
            message: _Message = next(pipes.read(child.stdout, _Message))
            return message
        raise ScripnetError(
            f"the simulation's process ended, with exit code {child.wait()}. If the app ends its "
            "process or blocks for good, run it in real time with `scripnet lab`"
        )

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._ended:
                raise ScripnetError("the run was stopped")
            if self._child is None:
                scratch = self._stack.enter_context(scratch_folder())
                command = processes.module("scripnet.lab.runners.worker", str(scratch))
                # A fixed hash seed fixes the order of sets of strings, so that a run can be
                # repeated.
                environment = os.environ | {"PYTHONHASHSEED": "0"}
                self._child = self._stack.enter_context(processes.child(command, None, environment))
            return self._child

    def _dismiss(self) -> None:
        with self._lock:
            self._child = None
            self._stack.close()
