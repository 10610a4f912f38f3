"""An app is a Python file with `async def main(node)`. This checks one, loads it and runs it."""

import ast
import asyncio
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from contextvars import ContextVar
from importlib import util
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from scripnet.node import Node
from scripnet.node.asyncio_helpers import is_async
from scripnet.node.control import node_shared_by_commands
from scripnet.protocol.errors import BadInput, ScripnetError

Main = Callable[[Node], Coroutine[Any, Any, object]]

GRACE = 5.0  # seconds for `main` to end once it is cancelled
_SHAPE = "An app is a Python file with `async def main(node)`"
_current: ContextVar["RunningApp"] = ContextVar("current_app")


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
        inspect.signature(app).bind(None)
    except TypeError:
        raise BadInput(f"the app must take one argument. {shape}") from None


def _check_definition(app: Path, main: ast.FunctionDef | ast.AsyncFunctionDef) -> None:
    if main.decorator_list:  # a decorator may change the function, so only importing it can tell
        return
    if isinstance(main, ast.FunctionDef):
        raise BadInput(f"`main` in {app} is not async. {_SHAPE}")
    places = len(main.args.posonlyargs + main.args.args)
    if not (places or main.args.vararg) or places - len(main.args.defaults) > 1:
        raise BadInput(f"`main` in {app} must take one argument. {_SHAPE}")


def load(app: Path) -> Main:
    """Import the app, with its folder first on the path as for any script."""
    if sys.path[0] != str(app.parent):
        sys.path.insert(0, str(app.parent))
    # Under its own name, so that a sibling which imports it gets the same module.
    name = "__app__" if app.stem in sys.modules else app.stem
    spec = util.spec_from_file_location(name, app)
    assert spec and spec.loader
    module = sys.modules[name] = util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise BadInput(f"{app.name} cannot be imported:\n{trace(error)}") from None
    main: Main = getattr(module, "main", None)  # type: ignore[assignment]
    if not inspect.iscoroutinefunction(main):
        raise BadInput(f"`main` in {app.name} is not an async function. {_SHAPE}")
    return main


def trace(error: BaseException) -> str:
    """The traceback, from the app's first frame on."""
    frames, ours = error.__traceback__, (__file__, "<frozen importlib")
    while frames and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


class RunningApp:
    """An app's `main`, running in a task of its own.

    If it fails, `failed` is called with a description and a traceback.
    """

    def __init__(self, main: Main, node: Node, failed: Callable[[str], object]) -> None:
        self._failed = failed
        self._stopping = self._ignored = False
        self.tasks: WeakKeyDictionary[asyncio.Task[Any], None] = WeakKeyDictionary()
        if not isinstance(
            before := (loop := asyncio.get_running_loop()).get_task_factory(), _TaskTracker
        ):
            loop.set_task_factory(_TaskTracker(before))
        self._task = asyncio.create_task(self._run(main, node))

    async def stop(self) -> None:
        """Cancel `main` and wait for it to end. A later call does not cancel it again."""
        if self._stopping:
            await asyncio.wait([self._task], timeout=GRACE * (not self._ignored))
            return
        self._stopping = True
        self._task.cancel()
        if (await asyncio.wait([self._task], timeout=GRACE))[1]:
            self._ignored = True
            awaited: object = self._task.get_coro()
            frames = []
            while frame := getattr(awaited, "cr_frame", None):
                frames.append((frame, frame.f_lineno))
                awaited = getattr(awaited, "cr_await", None)
            where = "".join(traceback.StackSummary.extract(frames[1:]).format()).rstrip()
            self._failed(f"ignored its cancellation for {GRACE:g} s, and was at:\n{where}")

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
                self._failed(f"{did}:\n{trace(error)}")


class _TaskTracker:
    """A task factory that records each new task with the app that started it."""

    def __init__(self, factory: Callable[..., Any] | None) -> None:
        self._factory = factory or (
            lambda loop, work, **more: asyncio.Task(work, loop=loop, **more)
        )

    def __call__(self, loop: asyncio.AbstractEventLoop, work: Any, /, **options: Any) -> Any:
        task = self._factory(loop, work, **options)
        if app := _current.get(None):
            app.tasks[task] = None
        return task


async def serve(main: Main, node: Node, home: Path, ready: Callable[[Node], None]) -> None:
    """Run an app until it fails or this is cancelled. If `main` returns, the node serves on."""
    faults: asyncio.Queue[str] = asyncio.Queue()
    async with AsyncExitStack() as after, node_shared_by_commands.running(node, home):
        ready(node)
        running = RunningApp(main, node, faults.put_nowait)
        after.push_async_callback(running.cancel_leftovers)
        try:
            raise ScripnetError(f"the app {await faults.get()}")
        finally:
            await running.stop()
            if not faults.empty():
                raise ScripnetError(f"the app {faults.get_nowait()}")
