"""An app's threads on the virtual clock.

They are real threads, but only one runs at a time. The loop resumes a thread as it would call a
callback, and the thread hands back when it sleeps, waits or ends, so a run repeats exactly.
Python builds its conditions, events, semaphores, queues, futures and pools on one kind of lock.
That lock is replaced, and the rest run as they are.
"""

import _queue
import _thread
import asyncio
import gc
import itertools
import math
import queue
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextvars import Context
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn
from weakref import WeakKeyDictionary

from scripnet.lab.hosts.orders import BLOCKED
from scripnet.lab.virtual.clock import SPIN, Owner, TimerHandle, VirtualLoop
from scripnet.node.server import handlers
from scripnet.node.tasks import WORK_THREAD

_SHARED = "shares a library's lock, queue or pool of threads with another peer"
_real_sleep, _real_run = time.sleep, asyncio.run
_real_start, _real_join = threading.Thread.start, threading.Thread.join
_real_submit, _real_lock = ThreadPoolExecutor.submit, _thread.allocate_lock


def _held() -> _thread.LockType:
    (lock := _real_lock()).acquire()
    return lock


@dataclass(eq=False)
class _Worker:
    """One of an app's threads."""

    thread: threading.Thread
    context: Context
    turn: _thread.LockType = field(default_factory=_held)  # released to let the thread run
    joining: list["_Wait"] = field(default_factory=list)
    ended: bool = False
    spins: int = 0  # how many times in a row it has slept for no time


@dataclass(eq=False)
class _Wait:
    owner: Owner
    worker: _Worker | None  # None if it is the peer's loop that waits
    granted: bool = False


class Lock:
    """Stands for `threading.Lock`. Threads that wait get it in the order in which they came."""

    __slots__ = ("__weakref__", "_real", "_waits")
    threads: ClassVar["Threads"]

    def __init__(self) -> None:
        self._real = _real_lock()
        self._waits: deque[_Wait] | None = None

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if self._real.acquire(False):
            return True
        if not (blocking and (timeout > 0 or timeout == -1) and (wait := self.threads.new_wait())):
            return self._real.acquire(blocking, timeout)
        waits = self._waits = self._waits or deque()
        waits.append(wait)
        self.threads.pause(wait, None if timeout == -1 else timeout)
        if not wait.granted:
            waits.remove(wait)
        return wait.granted

    __enter__ = acquire

    def release(self) -> None:
        if self._waits:
            self.threads.grant(self._waits.popleft())
        else:
            self._real.release()

    def __exit__(self, *_: object) -> None:
        self.release()

    def locked(self) -> bool:
        return self._real.locked()

    def _at_fork_reinit(self) -> None:
        """Modules of Python's own look this up when they are imported. No fork gets this far."""


class _ThreadLoop(asyncio.BaseEventLoop):
    """An event loop for an app's thread. It has no sockets, so it waits on an event instead."""

    def __init__(self) -> None:
        super().__init__()
        self._selector, self._woken = self, threading.Event()

    def select(self, timeout: float | None) -> None:
        if timeout == 0:
            time.sleep(0)
        else:
            self._woken.wait(timeout)
        self._woken.clear()

    def _write_to_self(self) -> None:
        self._woken.set()

    def _process_events(self, events: None) -> None:
        pass

    def _make_subprocess_transport(self, *_: object, **__: object) -> NoReturn:
        Lock.threads.refuse("starts a process")


class Threads:
    """Patches the process so that its threads take turns."""

    def __init__(self, loop: VirtualLoop, refuse: Callable[[str], NoReturn]) -> None:
        self.running = threading.get_ident()  # the thread whose turn it is
        self._loop, self.refuse = loop, refuse
        self._worker: _Worker | None = None
        self._back = _held()  # released to give the turn back to the loop
        self._workers: dict[int, _Worker] = {}  # by the id of the thread's object
        self._due: defaultdict[Owner, dict[_Wait, TimerHandle]] = defaultdict(dict)
        self._default_pools: defaultdict[Owner | None, Executor] = defaultdict(
            lambda: ThreadPoolExecutor(thread_name_prefix="asyncio")
        )
        self._users: WeakKeyDictionary[Executor, Owner | None] = WeakKeyDictionary()
        self._collecting = False
        self._run_inline = loop.run_in_executor

        Lock.threads = self
        vars(threading).update(Lock=Lock, _allocate_lock=Lock, _CRLock=None, _time=loop.time)
        vars(queue).update(SimpleQueue=vars(queue)["_PySimpleQueue"], time=loop.time)
        # An app given as a function finds what it has imported from those two under these names.
        vars(_thread).update(allocate_lock=Lock, lock=Lock)
        vars(_queue).update(SimpleQueue=queue.SimpleQueue)
        vars(time).update(sleep=self.sleep)
        vars(asyncio).update(run=self._run_loop, new_event_loop=_ThreadLoop)
        vars(asyncio.events).update(new_event_loop=_ThreadLoop)
        vars(loop).update(run_in_executor=self._run_in_executor)
        vars(loop).update(set_default_executor=self._set_default_executor)
        threading.Thread.start = lambda it: self._start(it)  # type: ignore[method-assign,assignment]
        threading.Thread.join = lambda it, timeout=None: self._join(it, timeout)  # type: ignore[method-assign,assignment]
        ThreadPoolExecutor.submit = lambda it, /, *work, **more: self._submit(it, work, more)  # type: ignore[method-assign]
        numbers = itertools.count()  # `wait` and `as_completed` keep futures in sets
        Future.__hash__ = lambda it: vars(it).setdefault("_number", next(numbers))  # type: ignore[method-assign,assignment]
        gc.callbacks.append(lambda phase, _: setattr(self, "_collecting", phase == "start"))

    def new_wait(self) -> _Wait | None:
        """None if the caller is no peer's code, and so must wait in real time."""
        if (owner := self._loop.owner) and threading.get_ident() == self.running:
            return _Wait(owner, self._worker)
        return None

    def pause(self, wait: _Wait, seconds: float | None) -> None:
        """Return once the wait is granted, or after that time."""
        if not (worker := wait.worker):
            self._block(wait, seconds, f"blocks its loop for {BLOCKED:g} s on a thread or a lock")
            return
        if seconds is not None:
            self._schedule(wait, seconds)
        self._back.release()
        worker.turn.acquire()

    def grant(self, wait: _Wait) -> None:
        # The garbage collector may end one peer's pool while another peer is running.
        if not self._collecting:
            if threading.get_ident() != self.running:
                self.refuse("waits for a thread that was not started by `threading`")
            if self._loop.owner not in (wait.owner, None):
                self.refuse(_SHARED)
        wait.granted = True
        if wait.worker:
            self._schedule(wait, 0)

    def sleep(self, seconds: float, /) -> None:
        if not (0 <= seconds <= threading.TIMEOUT_MAX and threading.get_ident() == self.running):
            _real_sleep(seconds)  # this also raises the usual error for a bad length
        elif not (wait := self.new_wait()):
            self._loop.slept += seconds
        elif worker := wait.worker:
            worker.spins = 0 if seconds else worker.spins + 1
            if worker.spins > SPIN // 2:
                self.refuse("runs a thread again and again without ever waiting for anything")
            self.pause(wait, seconds)
        else:
            self._block(wait, seconds, "blocks in time.sleep")

    def _block(self, wait: _Wait, seconds: float | None, fault: str) -> None:
        """Hold up a peer's loop, while its threads go on.

        They can reach other peers only through that loop, so they may run ahead of those peers.
        """
        loop, due = self._loop, self._due[wait.owner]
        end = math.inf if seconds is None else loop.slept + seconds
        while not wait.granted:
            first = min(due, key=lambda it: due[it].when(), default=None)
            at = loop.slept + max(0, due[first].when() - loop.time()) if first else math.inf
            loop.slept = min(at, end)
            if loop.slept >= BLOCKED:
                loop.slept = BLOCKED
                self.refuse(fault)
            if not first or at > end:
                return
            self._resume(first)

    def _schedule(self, wait: _Wait, seconds: float) -> None:
        assert wait.worker
        due = self._due[wait.owner]
        if timeout := due.pop(wait, None):
            timeout.cancel()
        due[wait] = self._loop.call_later(seconds, self._resume, wait, context=wait.worker.context)

    def _resume(self, wait: _Wait) -> None:
        """Let the thread run until it next waits, or ends."""
        self._due[wait.owner].pop(wait).cancel()
        worker, loops = wait.worker, self.running
        assert worker and worker.thread.ident
        self._worker, self.running = worker, worker.thread.ident
        worker.turn.release()
        self._back.acquire()
        if worker.ended:
            _real_join(worker.thread)
        self._worker, self.running = None, loops

    def _start(self, thread: threading.Thread) -> None:
        if thread.ident or not (starter := self.new_wait()):
            _real_start(thread)
            return
        worker, begun, work = _Worker(thread, starter.owner.context.copy()), _held(), thread.run

        def run() -> None:
            del thread.run
            for variable, value in worker.context.items():
                variable.set(value)
            begun.release()
            worker.turn.acquire()
            try:
                work()
            except BaseException:
                threading.excepthook(threading.ExceptHookArgs((*sys.exc_info(), thread)))
            finally:
                del self._workers[id(thread)]
                for wait in worker.joining:
                    self.grant(wait)
                worker.ended = True
                self._back.release()

        # `start` must not hand over, since a pool calls it while holding a lock of the real kind.
        vars(vars(thread)["_started"]).update(wait=begun.acquire)
        vars(thread).update(run=run)
        try:
            _real_start(thread)
        except RuntimeError:
            self.refuse("starts more threads than one process can hold for all the peers")
        self._workers[id(thread)] = worker
        self._schedule(_Wait(starter.owner, worker), 0)

    def _join(self, thread: threading.Thread, timeout: float | None) -> None:
        worker = self._workers.get(id(thread))
        if not (worker and worker is not self._worker and (wait := self.new_wait())):
            # Outside the run, nothing would ever give an app's thread its turn.
            _real_join(thread, 0 if worker else timeout)
            return
        worker.joining.append(wait)
        self.pause(wait, timeout and max(timeout, 0))
        if not wait.granted:
            worker.joining.remove(wait)

    def _submit(self, pool: ThreadPoolExecutor, work: Any, more: dict[str, Any]) -> Any:
        if self._users.setdefault(pool, self._loop.owner) is not self._loop.owner:
            self.refuse(_SHARED)
        return _real_submit(pool, *work, **more)

    def _run_in_executor(self, pool: Executor | None, work: Any, *arguments: Any) -> Any:
        """The node's own work never waits, so it is spared a thread. A handler is the app's."""
        is_nodes = getattr(pool, "_thread_name_prefix", None) == WORK_THREAD
        if is_nodes and getattr(work, "__module__", None) != handlers.__name__:
            return self._run_inline(pool, work, *arguments)
        pool = pool or self._default_pools[self._loop.owner]
        return asyncio.wrap_future(pool.submit(work, *arguments), loop=self._loop)

    def _set_default_executor(self, executor: Executor) -> None:
        if not isinstance(executor, ThreadPoolExecutor):
            raise TypeError("executor must be ThreadPoolExecutor instance")
        self._default_pools[self._loop.owner] = executor

    def _run_loop(self, main: Any, **options: Any) -> Any:
        if not self._worker:
            self.refuse("starts an event loop of its own")
        return _real_run(main, **options)
