"""A hash of an experiment's setting and code, under which its run can be saved and found again."""

import ast
import dis
import hashlib
import io
import marshal
import os
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import cache
from importlib import metadata
from importlib.util import MAGIC_NUMBER, find_spec
from pathlib import Path, PurePath
from types import CodeType
from typing import Any

import numpy as np

from scripnet.lab.containers import image
from scripnet.lab.experiment import App, Experiment
from scripnet.lab.scenario.pickling import is_own_file
from scripnet.lab.traces.reader import Trace

# An app works in a folder of its own, so without one of these it reaches only what it imports.
_FINDS_FILES = re.compile(
    rb"__(file|path|spec|loader|import)__|importlib|pkgutil|runpy|inspect|sys\.(path|argv)"
)
# Results and notes are often saved beside the app, and must not make it look changed.
_RESULTS = re.compile(r"\.(csv|json|png|svg|pdf|html|log|out|err|txt|md|ipynb)", re.IGNORECASE)


def fingerprint(experiment: Experiment) -> str:
    """The same in every process, wherever the files lie and however the command was worded."""
    workload, files, scenario = experiment.workload, {}, experiment.scenario
    settings = [scenario.settings, *(own.settings for own in scenario.traits.values())]
    texts = [text for each in settings for text in each.values()]
    if isinstance(workload, Trace):
        workload = replace(workload, file="", in_memory=False, without_servers="")
    elif isinstance(workload, App) and isinstance(app := workload.source, Path):
        workload, files = replace(workload, name="", source=Path(app.name)), _used_by(app, texts)
    for path in filter(os.path.isfile, filter(os.path.isabs, texts)):  # it may be too large to read
        status = Path(path).stat()
        files[path] = f"{status.st_size} {status.st_mtime_ns}".encode()
    broker = experiment.broker and re.sub(r"//[^,]*@", "//", experiment.broker)
    setting = replace(experiment, workload=workload, broker=broker, command="")
    described = _describe([_version(), setting, sorted(files.items())])
    return hashlib.sha256(described.encode()).hexdigest()[:24]


@cache
def _version() -> str:
    return metadata.version("scripnet")


def _used_by(app: Path, settings: list[str]) -> dict[str, bytes]:
    """The files of the app's folder that may bear on a run with these settings, by name."""
    code = _with_imports(app.parent, [app])
    if not _FINDS_FILES.search(text := b"\n".join(code.values())):
        return code
    return code | {
        name: content
        for name, content in image.pack(app, into="each run's hash").files.items()
        if not _RESULTS.fullmatch(suffix := Path(name).suffix)
        or any(word.encode() in text for word in (suffix, *name.split("/")[:-1]))
        or any(Path(name).name in it or Path(it) in Path(name).parents for it in settings if it)
    }


def _with_imports(root: Path, waiting: list[Path]) -> dict[str, bytes]:
    """These files and all that they import from the folder `root`, by name."""
    code: dict[str, bytes] = {}
    while waiting:
        path = waiting.pop()
        if (name := path.relative_to(root).as_posix()) not in code and path.is_file():
            code[name] = path.read_bytes()
            for module in _imports(code[name]):
                waiting += [root / f"{module}.py", *(root / module).rglob("*.py")]
    return code


def _imported_by(code: CodeType) -> dict[str, bytes]:
    """The user's modules that a function imports as it runs, since its pickle lacks them."""
    steps, found = dis.get_instructions(code), dict[str, bytes]()
    modules = {step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"}
    for module in modules - {"", "scripnet", "__main__"}:
        with suppress(ImportError, ValueError):
            if (spec := find_spec(module)) and (spec.origin or spec.submodule_search_locations):
                for place in map(Path, spec.submodule_search_locations or [str(spec.origin)]):
                    if is_own_file(str(place / "__init__.py" if place.is_dir() else place)):
                        found |= _with_imports(place.parent, [place, *place.rglob("*.py")])
    return found


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # the run will report it
        for found in ast.walk(ast.parse(source)):
            if isinstance(found, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in found.names)
            elif isinstance(found, ast.ImportFrom) and found.module and not found.level:
                yield found.module.partition(".")[0]


def _describe(value: Any) -> str:
    """Text that depends on a value alone, unlike its pickle."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str | _Part):
        return repr(value)
    if isinstance(value, PurePath):
        return repr(value.as_posix())
    if isinstance(value, bytes | bytearray):
        if value.startswith(MAGIC_NUMBER):  # it may be a function from `pickling.pack`
            with suppress(Exception):
                return _outline(pickle.loads(value[len(MAGIC_NUMBER) :])[1])
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, np.ndarray):
        return _describe([str(value.dtype), value.shape, value.tobytes()])
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_describe, value))}]"
    if isinstance(value, set | frozenset):
        return f"{{{','.join(sorted(map(_describe, value)))}}}"
    if isinstance(value, Mapping):
        return f"map{_describe(list(value.items()))}"
    if isinstance(value, CodeType):  # without its file and line numbers
        names = value.co_names, value.co_varnames, value.co_freevars
        own = sorted(_imported_by(value).items())
        return _describe([value.co_code, value.co_exceptiontable, value.co_consts, names, own])
    if isinstance(value, type):
        return value.__name__
    if is_dataclass(value):
        return _describe({field.name: getattr(value, field.name) for field in fields(value)})
    return _outline(pickle.dumps(value))


class _Part:
    """Stands for an object that a pickle would build, and notes what it would be built from."""

    built: list["_Part"]
    notes: list[object]
    number: int

    def __new__(cls, *arguments: object, **keywords: object) -> "_Part":
        part = super().__new__(cls)
        part.notes, part.number = [cls.__name__, arguments, keywords], len(cls.built)
        cls.built.append(part)
        return part

    def __repr__(self) -> str:
        return f"#{self.number}"

    def __call__(self, *arguments: object) -> "_Part":
        return type(self)(self, *arguments)

    def _note(self, *given: object) -> None:
        self.notes.append(given)

    __setstate__ = __setitem__ = append = extend = add = _note


def _outline(pickled: bytes) -> str:
    """Describe what a pickle holds, without running any of it."""
    built: list[_Part] = []

    def kind(name: str) -> type[_Part]:
        return type(name, (_Part,), {"built": built})

    def copied_class(*arguments: object) -> type[_Part]:
        return kind(repr(kind("class")(*arguments[:-2])))  # without cloudpickle's random id for it

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if (module, name) == ("marshal", "loads"):
                return marshal.loads
            return copied_class if name.startswith("_make_skeleton_") else kind(f"{module}.{name}")

    whole = Reader(io.BytesIO(pickled)).load()
    return _describe([whole, [part.notes for part in built]])
