"""Performs experiments: here, in worker processes that fill the cores, or through an executor."""

import os
import pickle
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, islice
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import msgspec

from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.processes import scratch_folder
from scripnet.lab.measures.run import Run
from scripnet.lab.runners import jobs
from scripnet.lab.runners.fingerprint import fingerprint as fingerprint
from scripnet.lab.runners.jobs import Executor, Outcome
from scripnet.lab.runners.matches import Progress
from scripnet.lab.runners.network import cores
from scripnet.lab.runners.runner import Tell, perform_here, perform_with_baseline
from scripnet.protocol.errors import ScripnetError

# Experiments on arrays move to worker processes if more than this many seconds of work are left. A
# worker takes about a second to start.
_WORTH_WORKERS = 3.0
_AHEAD = 64  # experiments that are looked at, to tell how much work is left
_IN_FLIGHT = 64  # jobs at an executor, or twice its threads if it tells of more
_TRIES = 3  # for a run whose worker is lost
_QUIET = 10.0  # seconds without a result, after which an executor's size is asked again
_LINGER = 1.0  # seconds for which a job's worker process waits for the next job
_KILLED = (-9, -15)  # the exit codes of a process that was ended from outside

# A worker's progress, its pickled run or failure, or the exit code of the copy that made the run.
_Message = tuple[int, int] | bytes | int
_Numbered = tuple[int, Experiment]
_Outcomes = Generator[tuple[int, Outcome], None, None]


class _Killed(ScripnetError):
    """A worker process was ended from outside, so its run may succeed if it is made again."""


class _Try(NamedTuple):
    place: int  # among the experiments
    experiment: Experiment
    number: int = 1


def perform(
    experiment: Experiment, progress: Progress | None = None, tell: Tell | None = None
) -> Run:
    advance, say = progress or (lambda done, total: None), tell or (lambda news: None)
    if experiment.place != "virtual":
        return perform_with_baseline(experiment, lambda each: perform_here(each, advance, say))
    with _Worker() as worker:
        return perform_with_baseline(experiment, lambda each: worker.perform(each, advance))


def perform_all(
    experiments: Iterable[Experiment], tell: Tell | None = None, executor: Executor | None = None
) -> _Outcomes:
    """Yield each experiment's index with its run or failure, as each ends.

    Only a bounded number are taken ahead. Closing the generator cancels those.
    """
    say, numbered = tell or (lambda news: None), enumerate(experiments)
    if executor is None:
        return _on_this_machine(numbered, say)
    return _through(executor, jobs.Sender(executor, say), numbered, say)


def _on_this_machine(numbered: Iterator[_Numbered], tell: Tell) -> _Outcomes:
    """Labs in real time run one at a time, since sharing the CPU would distort their timing."""
    ahead, spent, done = deque(islice(numbered, 2)), 0.0, 0
    while ahead:
        index, experiment = ahead[0]
        left = spent / max(done, 1) * max(len(ahead), done if len(ahead) == _AHEAD else 0)
        many = left > _WORTH_WORKERS and min(cores(), len(ahead)) > 1
        if experiment.place == "virtual" or (many and experiment.place == "arrays"):
            yield from _side_by_side(chain(ahead, numbered), tell)
            return
        began = time.monotonic()
        outcome = _attempt(ahead.popleft()[1], tell=tell)
        spent, done = spent + time.monotonic() - began, done + 1
        yield index, outcome
        ahead.extend(islice(numbered, _AHEAD - len(ahead)))


def _side_by_side(numbered: Iterator[_Numbered], tell: Tell) -> _Outcomes:
    idle: SimpleQueue[_Worker] = SimpleQueue()

    def attempt(experiment: Experiment) -> Outcome:
        worker = idle.get()
        try:
            return _attempt(experiment, worker)
        finally:
            idle.put(worker)

    def submit(experiment: Experiment) -> Future[Outcome]:
        return threads.submit(attempt, experiment)

    # The workers are ended first, which frees the threads that wait for them.
    with ThreadPoolExecutor(cores()) as threads, ExitStack() as stack:
        for _ in range(cores()):
            idle.put(stack.enter_context(_Worker()))
        yield from _spread(numbered, submit, lambda outcome: outcome, lambda: 2 * cores(), tell)


def _through(
    executor: Executor, sender: jobs.Sender, numbered: Iterator[_Numbered], tell: Tell
) -> _Outcomes:
    unfinished: dict[int, Experiment] = {}

    def noted() -> Iterator[_Numbered]:
        for index, experiment in numbered:
            unfinished[index] = experiment
            yield index, experiment

    def room() -> int:
        with suppress(Exception):  # only Dask tells its size
            if threads := sum(executor.nthreads().values()):  # type: ignore[attr-defined]
                return max(_IN_FLIGHT, 2 * int(threads))
            tell("The scheduler has no workers. Waiting for one.")
        return _IN_FLIGHT

    try:
        with closing(_spread(noted(), sender.submit, jobs.outcome_of, room, tell)) as outcomes:
            for index, outcome in outcomes:
                del unfinished[index]
                yield index, outcome
    except BrokenExecutor:  # a pool of processes is of no more use once it has lost one
        tell("The executor has lost a worker and takes no more jobs. The rest run on this machine.")
        yield from _on_this_machine(chain(unfinished.items(), numbered), tell)


def _spread(
    numbered: Iterator[_Numbered],
    submit: Callable[[Experiment], Any],
    opened: Callable[[Any], Outcome],
    room: Callable[[], int],
    tell: Tell,
) -> _Outcomes:
    """Keep up to `room()` futures in flight, and submit again those whose worker is lost."""
    flying: dict[int, Any] = {}
    ended: SimpleQueue[tuple[_Try, Any, BaseException | None]] = SimpleQueue()

    def wait(job: _Try, future: Any) -> None:
        try:
            ended.put((job, future.result(), None))
        except BaseException as error:
            ended.put((job, None, error))

    def launch(job: _Try) -> None:
        # A thread waits for each, since `result` is all that every kind of future has.
        future = flying[job.place] = submit(job.experiment)
        threading.Thread(target=wait, args=(job, future), daemon=True).start()

    most, asked = room(), time.monotonic()
    try:
        while True:
            while ended.empty() and len(flying) < most and (following := next(numbered, None)):
                launch(_Try(*following))
            if not flying:
                return
            if time.monotonic() > asked + _QUIET:
                most, asked = room(), time.monotonic()
            try:
                job, answer, loss = ended.get(timeout=_QUIET)
            except Empty:
                continue
            del flying[job.place]
            outcome = opened(answer) if loss is None else _Killed(f"its worker failed: {loss!r}")
            if isinstance(outcome, _Killed) and job.number < _TRIES:
                launch(job._replace(number=job.number + 1))
                tell(f"The worker of run {job.place + 1:,} was lost. The run is made again.")
            else:
                yield job.place, outcome
    finally:
        for future in flying.values():
            with suppress(Exception):
                future.cancel()


def _attempt(
    experiment: Experiment, worker: "_Worker | None" = None, tell: Tell | None = None
) -> Outcome:
    try:
        if not worker:
            return perform(experiment, tell=tell)
        return perform_with_baseline(
            experiment, lambda each: worker.perform(each, lambda done, total: None)
        )
    except (ScripnetError, OSError) as error:
        in_baseline = isinstance(error.__cause__, _Killed)
        return _Killed(str(error)) if in_baseline else error


def perform_job(experiment: bytes, files: bytes) -> bytes:
    """What an executor's worker does with a job."""

    def attempt(experiment: Experiment) -> Outcome:
        if experiment.place != "virtual":
            return _attempt(experiment)
        with _lingering_worker() as worker:
            return _attempt(experiment, worker)

    return jobs.carry_out(experiment, files, attempt)


# By process id, since a forked process must leave its parent's workers alone. Each worker is listed
# with the timer that will end it, and whoever removes that pair owns the worker.
_lingering: dict[int, list[tuple["_Worker", threading.Timer]]] = {}


@contextmanager
def _lingering_worker() -> Iterator["_Worker"]:
    """The worker of a job that has just ended, if there is one, to save starting another."""
    idle = _lingering.setdefault(os.getpid(), [])
    try:
        worker, earlier = idle.pop()
        earlier.cancel()
    except IndexError:
        worker = _Worker()

    def expire() -> None:
        with suppress(ValueError):
            idle.remove((worker, timer))
            worker.__exit__()

    with ExitStack() as stack:
        yield stack.enter_context(worker)
        stack.pop_all()
    timer = threading.Timer(_LINGER, expire)
    idle.append((worker, timer))
    timer.start()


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
        child, virtual = self._start(), experiment.place == "virtual"
        forks, pickled, code, reusable = virtual and processes.FORKS, None, None, False
        try:
            pipes.write(child.stdin, pipes.encode((forks, pickle.dumps(experiment))))
            for message in self._hear(child):
                if isinstance(message, tuple):
                    progress(*message)
                    continue
                if isinstance(message, int):
                    code = message
                else:
                    pickled = message
                if isinstance(message, int) or not forks:
                    reusable = (forks or not virtual) and child.poll() is None
                    break
        finally:
            if not reusable:
                self._dismiss()
        if pickled is None:
            code = child.wait() if code is None else code
            if code == _KILLED[0] and not self._ended:
                raise _Killed("the simulation's process was killed, perhaps for lack of memory")
            raise (_Killed if code in _KILLED and not self._ended else ScripnetError)(
                f"the simulation's process ended, with exit code {code}. If the app ends its "
                "process or blocks for good, run it in real time with `scripnet lab`"
            )
        # Unlike a host, a worker is always a process of this user on this machine.
        outcome: Run | Exception = pickle.loads(pickled)
        if isinstance(outcome, Run):
            return outcome
        raise outcome

    def _hear(self, child: subprocess.Popen[bytes]) -> Iterator[_Message]:
        with suppress(ValueError, msgspec.DecodeError):
            yield from pipes.read(child.stdout, _Message)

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
