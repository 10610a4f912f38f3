"""Copies the user's strategy or app function to the peers.

The simulation and real nodes both unpickle a separate copy for each peer, and show it the same
demands. That is why they agree even when the function keeps state.

A lab's hosts import this module, so it avoids numpy.
"""

import csv
import inspect
import io
import marshal
import os
import pickle
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from importlib.util import MAGIC_NUMBER
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ForwardRef

from scripnet.node.strategy import Demand, History
from scripnet.protocol.errors import BadInput, ScripnetError

_NO_HISTORY = History()  # rounds of random matching have no clock, so a strategy sees no history
_OURS = [Path(__file__).parents[2] / name for name in ("lab", "node", "protocol")]
_INSTALLED = tuple(
    f"{folder}{os.sep}"
    for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages(), *_OURS)
)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}  # uv can put several environments on the path


def pack(what: str, function: Callable[..., object], seeded: bool = False) -> bytes:
    """Pickle a function for the peers. `what` names it in errors, as in "the strategy wary".

    If each peer's generators are `seeded`, names imported from `random` or numpy draw from those.
    """
    own = [module for name, module in list(sys.modules.items()) if is_own(name, module)]
    with suppress(Exception):
        return _pickled(function, own, seeded)
    # A library on PYTHONPATH that no installer recorded looks like the user's own code. If it
    # cannot be copied, the peers import it.
    listed = os.getenv("PYTHONPATH", "").split(os.pathsep)
    folders = {Path(entry).absolute() for entry in listed if entry}
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    own = [
        module
        for module in own
        if module.__name__.partition(".")[0] == package or _found_in(module) not in folders
    ]
    try:
        return _pickled(function, own, seeded)
    except Exception as error:
        raise BadInput(
            f"each peer gets a copy of {what}, but it cannot be copied ({error}). "
            "Let it use no open file, lock or connection from outside itself"
        ) from error


def _pickled(function: Callable[..., object], copied: list[ModuleType], seeded: bool) -> bytes:
    """Pickle a function with the code of the `copied` modules. A peer imports any other module."""
    import cloudpickle  # type: ignore[import-untyped]

    packages: set[str] = set()
    words: set[str] = set()

    class ModuleNotingPickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> object:
            if seeded and (draw := _as_draw(part)):
                return getattr, draw
            if isinstance(part, CodeType):
                words.update(_words(part))
                # cloudpickle would drop the file's name, and no error could then show the line.
                return marshal.loads, (marshal.dumps(part),)
            if isinstance(part, ForwardRef):  # from Python 3.14 it holds all of a module's globals
                return ForwardRef, (part.__forward_arg__,)
            if isinstance(part, FunctionType) and getattr(part, "__annotate__", None):
                try:
                    return super().reducer_override(part)
                except Exception:
                    with _annotations_as_text(part):
                        return super().reducer_override(part)
            if isinstance(part, ModuleType) and part not in copied:
                packages.add(part.__name__)
            return super().reducer_override(part)

    with ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in copied:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        ModuleNotingPickler(file := io.BytesIO()).dump(function)
    return MAGIC_NUMBER + pickle.dumps((_submodules(packages, words), file.getvalue()))


def _words(code: CodeType) -> Iterator[str]:
    """The names that the code uses, with those of its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)


@contextmanager
def _annotations_as_text(function: Any) -> Iterator[None]:
    """Python 3.14 evaluates annotations only when asked to, as cloudpickle does.

    That fails if one names something that is imported only for a type checker, or not yet defined.
    """
    library, annotate = import_module("annotationlib"), function.__annotate__
    function.__annotations__ = library.get_annotations(function, format=library.Format.STRING)
    try:
        yield
    finally:
        function.__annotate__ = annotate


def _as_draw(part: object) -> tuple[ModuleType, str] | None:
    """The module and name of a function such as `random.choice`.

    It is a method of a hidden generator, which pickle would copy with its state to every peer.
    """
    if inspect.isroutine(part) and (name := getattr(part, "__name__", None)):
        for module in filter(None, map(sys.modules.get, ("random", "numpy.random"))):
            if vars(module).get(name) is part:
                return module, name
    return None


def _submodules(packages: set[str], words: set[str]) -> list[str]:
    """The submodules that the code may use, such as `xml.dom`.

    cloudpickle misses those that only inner functions use.
    """
    return [
        name
        for name in list(sys.modules)
        for package in packages
        if name.startswith(f"{package}.") and words.issuperset(name[len(package) + 1 :].split("."))
    ]


def _found_in(module: ModuleType) -> Path:
    """The entry of the import path that holds the module."""
    place = Path(next(iter(vars(module).get("__path__", ())), None) or str(module.__file__))
    for _ in module.__name__.split("."):
        place = place.parent
    return place


def is_own(name: str, module: object) -> bool:
    """Whether a module is the user's, and no library."""
    if type(module) is not ModuleType or vars(module).get("__name__") != name:
        return False
    file = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), "") + "/.py"
    return name.partition(".")[0] != "scripnet" and file != "/.py" and is_own_file(str(file))


def is_own_file(file: str) -> bool:
    if not file.endswith(".py") or file.startswith(_INSTALLED):
        return False
    path = Path(file)
    return _LIBRARY_FOLDERS.isdisjoint(path.parts) and not any(
        path.relative_to(folder).as_posix() in _installed_in(folder) for folder in path.parents
    )


@lru_cache(maxsize=256)
def _installed_in(folder: Path) -> frozenset[str]:
    """The files that an installer has recorded there, as `pip install --target` does."""
    files: set[str] = set()
    with suppress(OSError, csv.Error):
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text("utf-8", "replace").splitlines()
            files.update(row[0] for row in csv.reader(lines) if row)
    return frozenset(files)


class _Copier(pickle.Unpickler):
    """An unpickler that makes a new copy of each pickled class.

    In the process that pickled a class, cloudpickle would reuse the user's original, and overwrite
    its methods.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name in ("_make_skeleton_class", "_make_skeleton_enum"):
            return lambda *parts: found(*parts[:-2], None, parts[-1])  # None: no id to track it by
        return found


def unpack(what: str, packed: bytes) -> Any:
    if not packed.startswith(MAGIC_NUMBER):
        raise BadInput(
            f"{what} cannot run on the peers' Python {sys.version.split()[0]}. "
            "Set SCRIPNET_BASE_IMAGE to an image with the same Python as yours"
        )
    try:
        submodules, function = pickle.loads(packed[len(MAGIC_NUMBER) :])
        for name in submodules:
            with suppress(ImportError):  # the code may never use it, and fails by itself if it does
                import_module(name)
        return _Copier(io.BytesIO(function)).load()
    except Exception as error:
        raise BadInput(
            f"a peer cannot load {what} ({error!r}). "
            "In a container it can use only the libraries that scripnet does"
        ) from error


class Player:
    """One peer's copy of a packed strategy."""

    def __init__(self, name: str, packed: bytes) -> None:
        self._name, self._function = name, unpack(f"the strategy {name}", packed)

    def serves(
        self,
        client: int,
        client_name: str,
        holding: int,
        threshold: int,
        open_offers: int = 0,
        service: str = "echo",
        history: History = _NO_HISTORY,
        repeat: bool = False,
        given: int = 0,
        got: int = 0,
    ) -> bool:
        """Ask the strategy whether it serves.

        The client's id is made from its number, since a lab's keys are new in each run and a
        simulation has none.
        """
        seen = service, holding, open_offers, threshold, history, repeat, given, got
        demand = Demand(f"{client + 1:064x}", client_name, *seen)
        try:
            answer = self._function(demand)
            if inspect.iscoroutine(answer):
                answer.close()
                raise TypeError("in an experiment a strategy must be a plain function, not async")
            return bool(answer)
        except (Exception, SystemExit) as error:
            trace = "".join(traceback.format_exception(error)).rstrip()
            raise ScripnetError(f"the strategy {self._name} failed:\n{trace}") from error
