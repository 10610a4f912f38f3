"""Writes api.md from each public package's `__all__`. Run it with `make docs`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, get_args

PAGE = Path(__file__).with_name("api.md")
PACKAGES = ("scripnet.node", "scripnet.designer", "scripnet.lab")
WIDTH = 100
INTRODUCTION = """# Python API

<!-- Written by `make docs` from the code. Edit the docstrings, not this page. -->

Every public name, with its signature or fields. Import each from the package that it stands under.
[Embedding](embedding.md) and [Designing](designing.md#from-python) have examples, and the
[reference](reference.md#python) says what a release promises."""

Function = ast.FunctionDef | ast.AsyncFunctionDef


def render() -> str:
    parts = [INTRODUCTION]
    for package in PACKAGES:
        parts += _module(import_module(package))
    return "\n\n".join(part for part in parts if part) + "\n"


def _module(module: ModuleType) -> Iterator[str]:
    yield f"## `{module.__name__}`"
    values = {name: getattr(module, name) for name in module.__all__}
    for name, value in values.items():
        if inspect.isclass(value) or inspect.isfunction(value):
            yield f"### `{name}`"
            yield from _class(value) if inspect.isclass(value) else _function(_source(value))
        elif not inspect.ismodule(value):
            kinds = ", ".join(f"`{kind.__name__}`" for kind in get_args(value))
            yield f"### `{name}`"
            yield f"One of {kinds}." if kinds else f"`{value!r}`"
    for value in filter(inspect.ismodule, values.values()):
        yield from _module(value)


def _source(value: Any) -> Any:
    """Annotations are read as they were written, so every Python gives the same page."""
    source = textwrap.dedent(inspect.getsource(value))
    # A comment after a field says what it means, as a docstring under it does.
    source = re.sub(r"(?m)^(    \w+: .*[^,\n])  # (.*)$", lambda m: f"{m[1]}; {m[2]!r}", source)
    return ast.parse(source).body[0]


def _class(kind: type) -> Iterator[str]:
    if issubclass(kind, BaseException):
        yield f"An error, derived from {' and '.join(f'`{b.__name__}`' for b in kind.__bases__)}."
    yield ast.get_docstring(_source(kind)) or ""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("scripnet.")]
    if issubclass(kind, BaseException):  # what an error inherits stands with its base
        ours = [kind]
    body = [statement for base in ours for statement in _source(base).body]
    if rows := list(_fields(body)):
        table = ["| Field | Type | Meaning |", "|---|---|---|", *rows]
        if all(row.endswith("|  |") for row in rows):
            table = ["| Field | Type |", "|---|---|", *(row.removesuffix("  |") for row in rows)]
        yield "\n".join(table)
    methods = {
        each.name: each
        for each in body
        if isinstance(each, Function) and not _is_property(each) and not _is_setter(each)
    }
    for name, method in methods.items():
        if name == "__init__" or not name.startswith("_"):
            called = kind.__name__ if name == "__init__" else f"{kind.__name__}.{name}"
            yield from _function(method, called)


def _fields(body: list[ast.stmt]) -> Iterator[str]:
    for statement, after in zip(body, [*body[1:], None], strict=True):
        if isinstance(statement, ast.AnnAssign):
            name, kind = ast.unparse(statement.target), ast.unparse(statement.annotation)
            kind += f" = {ast.unparse(statement.value)}" if statement.value else ""
            meaning = ast.literal_eval(after.value) if isinstance(after, ast.Expr) else ""
        elif isinstance(statement, ast.FunctionDef) and _is_property(statement):
            name, kind = statement.name, ast.unparse(statement.returns or ast.Name("Any"))
            meaning = ast.get_docstring(statement) or ""
        else:
            continue
        if not name.startswith("_"):
            cells = (f"`{name}`", f"`{kind}`", " ".join(meaning.split()))
            yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _is_property(function: Function) -> bool:
    return any(ast.unparse(each).endswith("property") for each in function.decorator_list)


def _is_setter(function: Function) -> bool:
    return any(ast.unparse(each).endswith(".setter") for each in function.decorator_list)


def _function(function: Function, name: str = "") -> Iterator[str]:
    given = function.args
    given.args = [each for each in given.args if each.arg not in ("self", "cls")]
    call = f"{name or function.name}({ast.unparse(given)})"
    if any(ast.unparse(each) == "asynccontextmanager" for each in function.decorator_list):
        call = f"async with {call}"
    elif isinstance(function, ast.AsyncFunctionDef):
        call = f"await {call}"
    if function.returns and function.name != "__init__":
        call += f" -> {ast.unparse(function.returns)}"
    lines = [""]
    for piece in re.split(r"(?<=,) (?=\w+:|\*)", call.replace("=", " = ")):
        if lines[-1] and len(lines[-1]) + len(piece) > WIDTH:
            lines.append("    ")
        lines[-1] += piece + " "
    yield "\n".join(["```py", *(line.rstrip() for line in lines), "```"])
    yield ast.get_docstring(function) or ""


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
