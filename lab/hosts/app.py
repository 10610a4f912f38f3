"""An app is a Python file with `async def main(node)`. This checks one, loads it and runs it."""

import ast
import asyncio
import inspect
import logging
import os
import random
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from importlib import util
from pathlib import Path
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary, ref

from scripnet.lab.hosts.settings import GROUP, signature
from scripnet.node import Node
from scripnet.node.control import handover
from scripnet.node.tasks import is_async
from scripnet.protocol.errors import BadInput, ScripnetError

Main = Callable[..., Coroutine[Any, Any, object]]

GRACE = 5.0  # seconds for `main` to end once it is cancelled
UNAWAITED = 5.0  # seconds after which a task's exception that nothing has retrieved is logged
_SHAPE = "An app is a Python file with `async def main(node)`"
_current: ContextVar["RunningApp"] = ContextVar("current_app")
# Tells apart the peers of one process. A node's handlers run under it, but not under `_current`.
_peer: ContextVar[object] = ContextVar("current_peer", default=None)
_apps: dict[object, "RunningApp"] = {}  # those that are running, by `_peer`
_dead_threads: list[str] = []  # the fault of a thread that died while no app was running

log = logging.getLogger("scripnet.lab")


def check(app: str | os.PathLike[str]) -> Path:
    """The app's full path. None of its code is run."""
    path = Path(app)
    if path.suffix != ".py" or not path.is_file():
        raise BadInput(f"{app} is not a .py file. {_SHAPE}")
    try:
        tree = ast.parse(path.read_bytes(), str(path))
        names = compile(tree, str(path), "exec", dont_inherit=True).co_names
    except (SyntaxError, ValueError, OSError) as error:
        raise BadInput(f"cannot use {app}: {error}") from None
    if "main" not in names:
        raise BadInput(f"{app} has no `main`. {_SHAPE}")
    for found in tree.body:
        if isinstance(found, ast.FunctionDef | ast.AsyncFunctionDef) and found.name == "main":
            _check_definition(path, found)
    return path.resolve()


def check_function(app: Any) -> None:
    shape = "An app is an async function of a node, or a Python file with `async def main(node)`"
    if not (callable(app) and is_async(app)):
        raise BadInput(f"cannot run {app!r:.60}. {shape}")
    try:
        takes = signature(app)
        takes.bind(None, **({GROUP: ""} if GROUP in [*takes.parameters][1:] else {}))
    except TypeError:
        raise BadInput(
            f"the app must take one argument, and any others need defaults. {shape}"
        ) from None


def _check_definition(app: Path, main: ast.FunctionDef | ast.AsyncFunctionDef) -> None:
    if main.decorator_list:  # a decorator may change the function, so only importing it can tell
        return
    if isinstance(main, ast.FunctionDef):
        raise BadInput(f"`main` in {app} is not async. {_SHAPE}")
    places = main.args.posonlyargs + main.args.args
    required = {each.arg for each in places[1 : len(places) - len(main.args.defaults)]}
    if not (places or main.args.vararg) or required - {GROUP}:
        raise BadInput(
            f"`main` in {app} must take one argument, and any others need defaults. {_SHAPE}"
        )


def surround(app: str) -> None:
    """Make this process look like the app's own, started with no arguments."""
    sys.argv, sys.orig_argv = [app], [sys.executable, app]
    os.environ.setdefault("TMPDIR", tempfile.gettempdir())


def load(app: Path) -> Main:
    """Import the app, with its folder first on the path as for any script."""
    if sys.path[0] != str(app.parent):
        sys.path.insert(0, str(app.parent))
    # Under its own name, so that a sibling which imports it gets the same module.
    name = "__app__" if app.stem in sys.modules else app.stem
    spec = util.spec_from_file_location(name, app)
    assert spec and spec.loader
    module = sys.modules[name] = util.module_from_spec(spec)
    _ThreadHook.install()
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise BadInput(f"{app.name} cannot be imported:\n{trace(error)}") from None
    main: Main = getattr(module, "main", None)  # type: ignore[assignment]
    if not inspect.iscoroutinefunction(main):
        raise BadInput(f"`main` in {app.name} is not an async function. {_SHAPE}")
    return main


@contextmanager
def seeded(seed: int, peer: int) -> Iterator[None]:
    """Load a peer's app in this block, so that what it draws from `random` and numpy repeats."""
    random.seed(f"{seed}/{peer}")
    numpy_seed = random.getrandbits(32)
    if numpy := sys.modules.get("numpy"):  # for what the app draws while it is imported
        numpy.random.seed([numpy_seed, 1])
    yield
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed(numpy_seed)


def trace(error: BaseException) -> str:
    """The traceback, from the app's first frame on."""
    frames, ours = error.__traceback__, (f"{__name__}.", "importlib.", *_RUNNERS)
    while frames and _is_in(ours, frames.tb_frame):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def begin_peer() -> None:
    """Make this context one peer's, of several in the process, before its node starts."""
    _peer.set(object())


def this_peer() -> object:
    """What stands for the peer of this context. It is None in a process that has only one."""
    return _peer.get()


def tasks_of_peer() -> list[asyncio.Task[Any]]:
    """The unfinished tasks of the app that this context belongs to."""
    app = _running_app()
    return [task for task in (app._task, *app.tasks) if not task.done()] if app else []


def started_at(task: object) -> str:
    """The file and line at which an app started this task. It is empty for any other task."""
    origin: _Origin | None = getattr(task, _ORIGIN, None)
    return origin.line if origin else ""


def frames_of(task: asyncio.Task[Any]) -> Iterator[tuple[FrameType, int]]:
    """Where a task waits, from its outermost call on."""
    awaited: object = task.get_coro()
    while frame := getattr(awaited, "cr_frame", None):
        yield frame, frame.f_lineno
        awaited = getattr(awaited, "cr_await", None)


class RunningApp:
    """An app's `main`, running in a task of its own.

    If it fails, `failed` is called with a description and a traceback. So it is for the first
    exception that the app leaves unhandled in a task, a callback or a thread.
    """

    def __init__(self, main: Main, node: Node, failed: Callable[[str], object]) -> None:
        self._failed = failed
        self._stopping = self._ignored = self._has_failed = False
        self.tasks: WeakKeyDictionary[asyncio.Task[Any], None] = WeakKeyDictionary()
        self._raised: WeakKeyDictionary[asyncio.Future[Any], None] = WeakKeyDictionary()
        self._unhandled: str | None = None
        self._loop, self._context = asyncio.get_running_loop(), copy_context()
        _LoopHooks.install(self._loop)
        _ThreadHook.install()
        _apps[_peer.get()] = self
        self._task = asyncio.create_task(self._run(main, node))
        if _dead_threads:
            self.note_unhandled(_dead_threads.pop())

    async def stop(self) -> None:
        """Cancel `main` and wait for it to end. A later call does not cancel it again."""
        if self._stopping:
            await asyncio.wait([self._task], timeout=0 if self._ignored else GRACE)
            return
        self._stopping = True
        try:
            await self._cancel_main()
            for future in list(self._raised):
                self.judge(future)
            self._report_unhandled()
        finally:
            # The tasks that are left may now fail only because their node stops under them.
            self._has_failed = True
            if _apps.get(peer := self._context.get(_peer)) is self:
                del _apps[peer]

    async def _cancel_main(self) -> None:
        self._task.cancel()
        if (await asyncio.wait([self._task], timeout=GRACE))[1]:
            self._ignored = True
            frames = list(frames_of(self._task))
            where = "".join(traceback.StackSummary.extract(frames[1:]).format()).rstrip()
            self._fail(f"ignored its cancellation for {GRACE:g} s, and was at:\n{where}")

    async def cancel_leftovers(self) -> None:
        """Cancel the tasks that the app started.

        Call this only after the node has stopped, since some of those tasks are the node's own.
        """
        if left := [task for task in self.tasks if task.cancel()]:
            await asyncio.wait(left, timeout=GRACE)

    async def _run(self, main: Main, node: Node) -> None:
        _current.set(self)
        try:
            await main(node)
        except BaseException as error:  # SystemExit would otherwise take the node down too
            if not (self._stopping and isinstance(error, asyncio.CancelledError)):
                did = "exited" if isinstance(error, SystemExit) else "raised"
                self._fail(f"{did}:\n{trace(error)}")

    def _fail(self, what: str) -> None:
        self._has_failed = True
        self._failed(what)

    def watch(self, future: asyncio.Future[Any], origin: "_Origin") -> None:
        # A weak dictionary would not do, since it may drop a future before asyncio reports it.
        if not hasattr(future, _ORIGIN):
            setattr(future, _ORIGIN, origin)
            future.add_done_callback(self._note_end)

    def _note_end(self, future: asyncio.Future[Any]) -> None:
        if _unretrieved(future):
            self._raised[future] = None
            self._loop.call_later(UNAWAITED, self._warn, ref(future))

    def _warn(self, held: Callable[[], asyncio.Future[Any] | None]) -> None:
        """The app may yet await the task, but the end of the run may be too far off to wait."""
        if (future := held()) and (error := _unretrieved(future)) and not self._stopping:
            log.warning(
                "a task of the app raised, and nothing has awaited it yet:\n%s", trace(error)
            )

    def judge(self, future: asyncio.Future[Any], error: BaseException | None = None) -> None:
        """Called once the app can no longer retrieve this future's exception."""
        origin: _Origin = getattr(future, _ORIGIN)
        if not (error := error or _unretrieved(future)) or isinstance(
            error, asyncio.CancelledError
        ):
            return
        # An app need not await a request, whose end is counted anyway. And the end of a run may
        # catch an app with a batch of calls, some of them failed already.
        is_outcome = isinstance(error, ScripnetError) and not isinstance(error, BadInput)
        is_excused = self._stopping or "outcome" in vars(error)
        if not (origin.is_node_call and is_outcome and is_excused):
            where = f", started at {origin.line}" if origin.line else ""
            self.note_unhandled(f"raised in a task that nothing awaited{where}:\n{trace(error)}")

    def note_unhandled(self, what: str) -> None:
        """This may be called from any thread, and by the garbage collector within another peer."""
        if not (self._unhandled or self._has_failed):
            self._unhandled = what
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._report_unhandled, context=self._context)

    def _report_unhandled(self) -> None:
        if self._unhandled and not self._has_failed:
            self._fail(self._unhandled)


_ORIGIN = "_scripnet_origin"  # the attribute of a watched future that holds its `_Origin`
_NODE = ("scripnet.", "aiomqtt.", "paho.")  # the packages whose failures are not the app's
_RUNNERS = ("asyncio.", "threading.", "scripnet.lab.virtual.")  # they only call others' code


@dataclass(frozen=True, slots=True)
class _Origin:
    app: RunningApp
    line: str  # where the app started the work, or empty if asyncio did so for it
    is_node_call: bool  # the task runs one of the node's methods, and none of the app's code


def _unretrieved(future: asyncio.Future[Any]) -> BaseException | None:
    """The future's exception, if nothing has asked for it. asyncio has no public way to tell."""
    return future._exception if future._log_traceback else None


def _is_in(packages: tuple[str, ...], frame: FrameType | None) -> bool:
    return bool(frame and f"{frame.f_globals.get('__name__')}.".startswith(packages))


def _running_app() -> RunningApp | None:
    return _current.get(None) or _apps.get(_peer.get())


class _LoopHooks:
    """Records each new task with the app that started it, and hears of what nothing handled."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._factory: Callable[..., Any] = loop.get_task_factory() or (
            lambda loop, work, **more: asyncio.Task(work, loop=loop, **more)
        )
        self._handler = loop.get_exception_handler() or (
            lambda loop, details: loop.default_exception_handler(details)
        )
        self._run_in_executor = loop.run_in_executor

    @classmethod
    def install(cls, loop: asyncio.AbstractEventLoop) -> None:
        if not isinstance(loop.get_task_factory(), cls):
            loop.set_task_factory(hooks := cls(loop))
            loop.set_exception_handler(hooks._on_exception)
            vars(loop).update(run_in_executor=hooks._start_in_executor)

    def __call__(self, loop: asyncio.AbstractEventLoop, work: Any, /, **options: Any) -> Any:
        task = self._factory(loop, work, **options)
        if app := _current.get(None):
            app.tasks[task] = None
        self._watch(task, getattr(work, "cr_frame", None))
        return task

    def _start_in_executor(self, executor: Any, func: Any, *arguments: Any) -> asyncio.Future[Any]:
        future = self._run_in_executor(executor, func, *arguments)
        if not _is_in(_NODE + _RUNNERS, sys._getframe(1)):
            self._watch(future, None)
        return future

    def _watch(self, future: asyncio.Future[Any], work: FrameType | None) -> None:
        """Watch the future, unless scripnet itself has started it to run code of its own."""
        if not (app := _running_app()):
            return
        frame, gathering = sys._getframe(2), None
        while _is_in(("asyncio.",), frame) and frame.f_back:
            if frame.f_code.co_name == "gather":
                gathering = frame
            frame = frame.f_back
        if (by_us := _is_in(_NODE, frame)) and _is_in(_NODE + _RUNNERS, work):
            return
        line = "" if by_us else f"{frame.f_code.co_filename}, line {frame.f_lineno}"
        app.watch(future, origin := _Origin(app, line, _is_in(_NODE, work)))
        if gathering:
            future.get_loop().call_soon(self._watch_gathering, gathering, origin)

    @staticmethod
    def _watch_gathering(call: FrameType, origin: _Origin) -> None:
        """`gather` retrieves a task's exception, and puts it in a future that no hook sees."""
        if isinstance(outer := call.f_locals.get("outer"), asyncio.Future):
            origin.app.watch(outer, origin)

    def _on_exception(self, loop: asyncio.AbstractEventLoop, details: dict[str, Any]) -> None:
        error = details.get("exception")
        if origin := getattr(details.get("future"), _ORIGIN, None):
            origin.app.judge(details["future"], error)
        elif error and details.keys() & {"handle", "transport"}:
            # Before Python 3.12, asyncio does not call this in the context of the callback.
            context = getattr(details.get("handle"), "_context", None) or copy_context()
            app = context.copy().run(_running_app)
            if app and _is_the_apps(error, if_unknown=_current in context):
                app.note_unhandled(f"raised in a callback:\n{trace(error)}")
        self._handler(loop, details)


def _is_the_apps(error: BaseException, if_unknown: bool = True) -> bool:
    """False if the callback or thread that this exception ended was one of the node's own."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    first = next((frame for frame in frames if not _is_in(_RUNNERS, frame)), None)
    return not _is_in(_NODE, first) if first else if_unknown


class _ThreadHook:
    """Hears of threads that die. If its context names no app, the fault is the first app's."""

    def __init__(self) -> None:
        self._hook = threading.excepthook

    @classmethod
    def install(cls) -> None:
        if not isinstance(threading.excepthook, cls):
            threading.excepthook = cls()

    def __call__(self, death: threading.ExceptHookArgs) -> None:
        error = death.exc_value
        if error and not isinstance(error, SystemExit) and _is_the_apps(error):
            what = f"raised in a thread:\n{trace(error)}"
            if app := _running_app() or next(iter(list(_apps.values())), None):
                app.note_unhandled(what)
            elif not _dead_threads:
                _dead_threads.append(what)
        self._hook(death)


async def serve(main: Main, node: Node, home: Path, ready: Callable[[Node], None]) -> None:
    """Run an app until it fails or this is cancelled. If `main` returns, the node serves on."""
    faults: asyncio.Queue[str] = asyncio.Queue()
    begin_peer()
    async with AsyncExitStack() as after, handover.running(node, home):
        ready(node)
        running = RunningApp(main, node, faults.put_nowait)
        after.push_async_callback(running.cancel_leftovers)
        try:
            raise ScripnetError(f"the app {await faults.get()}")
        finally:
            await running.stop()
            if not faults.empty():
                raise ScripnetError(f"the app {faults.get_nowait()}")
