"""An app's settings: the keywords of its `main`, each read as the type of its default."""

import ast
import inspect
import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from random import Random
from typing import Any, TypeVar

from scripnet.protocol.errors import BadInput

T = TypeVar("T")

GROUP = "group"  # the keyword that is given the name of the peer's group
_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True)
_WORDS |= dict.fromkeys(("false", "no", "off", "0"), False)
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


def signature(main: Callable[..., Any]) -> inspect.Signature:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # an annotation may name something that was never imported
        options["annotation_format"] = import_module("annotationlib").Format.FORWARDREF
    return inspect.signature(main, **options)


def require_taken(app: Path | Callable[..., Any], settings: Mapping[str, str]) -> None:
    """Refuse settings that the app does not take. None of its code is run.

    What only importing a file can tell is left to `configured`, which also precedes the run.
    """
    if settings and (parameters := _written(app) if isinstance(app, Path) else _parameters(app)):
        _keywords(parameters, settings, "")


def configured(
    main: Callable[..., T], settings: Mapping[str, str], group: str, seed: int, peer: int
) -> Callable[..., T]:
    """One peer's `main`, which then takes only the node."""
    parameters = _parameters(main)
    keywords = _keywords(parameters, settings, f"{seed}/{peer}")
    for each in parameters[1:]:
        if each.name == GROUP and (group or each.default is each.empty):
            keywords[GROUP] = group
    return partial(main, **keywords) if keywords else main


def _parameters(main: Callable[..., Any]) -> list[Parameter]:
    return list(signature(main).parameters.values())


def _written(app: Path) -> list[Parameter]:
    """The parameters of `main` as its file has them, or none if the text alone cannot tell."""
    tree = ast.parse(app.read_bytes())
    found = [it for it in tree.body if isinstance(it, ast.AsyncFunctionDef) and it.name == "main"]
    names = (it for it in ast.walk(tree) if isinstance(it, ast.Name) and it.id == "main")
    if not found or found[-1].decorator_list or any(isinstance(n.ctx, ast.Store) for n in names):
        return []
    written = found[-1].args

    def parameter(name: ast.arg, default: ast.expr | None) -> Parameter:
        value = None  # which takes any setting
        with suppress(ValueError, TypeError):
            value = ast.literal_eval(default) if default else None
        only_by_place = name in written.posonlyargs or name is written.vararg
        kind = Parameter.POSITIONAL_ONLY if only_by_place else Parameter.KEYWORD_ONLY
        return Parameter(name.arg, kind, default=value)

    places = written.posonlyargs + written.args
    defaults = [*(None for _ in places[len(written.defaults) :]), *written.defaults]
    parameters = list(map(parameter, places, defaults))
    if written.vararg:
        parameters.append(parameter(written.vararg, None))
    parameters += map(parameter, written.kwonlyargs, written.kw_defaults)
    if written.kwarg:
        parameters.append(Parameter(written.kwarg.arg, Parameter.VAR_KEYWORD))
    return parameters


def _keywords(
    parameters: list[Parameter], settings: Mapping[str, str], seed: str
) -> dict[str, Any]:
    by_name = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
    defaults = {it.name: it.default for it in parameters[1:] if it.kind in by_name}
    takes_any = any(it.kind is Parameter.VAR_KEYWORD for it in parameters)
    for name in settings:
        if name == GROUP:
            raise BadInput(f"{GROUP} is no setting: `main` is given the name from --group")
        if name not in defaults and (not takes_any or name == parameters[0].name):
            taken = ", ".join(each for each in defaults if each != GROUP)
            raise BadInput(
                f"the app's `main` takes no setting {name[:40]!r}. "
                + (f"It takes {taken}" if taken else "A setting is a keyword with a default")
            )
    return {
        name: _read(name, text, defaults.get(name), Random(f"setting/{name}/{seed}"))
        for name, text in settings.items()
    }


def _read(name: str, text: str, default: object, random: Random) -> object:
    """With no default to go by, the text is a Python literal or a range, or else stays text."""
    kind = type(default)
    with suppress(ValueError, TypeError, KeyError, SyntaxError, ArithmeticError):
        if default is None or default is Parameter.empty:
            if text.lower() in ("true", "false"):
                return _WORDS[text.lower()]
            with suppress(ValueError, TypeError, SyntaxError):
                if ".." in text and not text.startswith(("[", "(", "{")):
                    return _draw(text, float if "." in text.replace("..", "") else int, random)
                return ast.literal_eval(text)
            return text
        if kind is bool:
            return _WORDS[text.lower()]
        if kind in (int, float):
            return _draw(text, kind, random)
        if kind is bytes:
            return ast.literal_eval(text) if text.startswith(("b'", 'b"')) else text.encode()
        if kind in (list, tuple, set, frozenset, dict):
            if not isinstance(value := ast.literal_eval(text), list | tuple | set | dict):
                value = [value]
            return kind(value)
        return None if text == "None" else kind(text)  # type: ignore[call-arg]
    wanted = _KINDS.get(kind, f"a {kind.__name__}")
    raise BadInput(f"the setting {name} is {wanted} like its default, not {text[:40]!r}")


def _draw(text: str, kind: type, random: Random) -> float:
    """A number, or a uniform draw from `LOW..HIGH` or from a pair."""
    parts = text[1:-1].split(",") if text.startswith(("(", "[")) else text.split("..")
    numbers = [_whole(part) if kind is int else float(part) for part in parts]
    low, high = numbers[0], numbers[-1]
    if len(numbers) > 2 or not low <= high or (low < high and math.isinf(high - low)):
        raise ValueError(text)
    if low == high:
        return low
    return random.randint(int(low), int(high)) if kind is int else random.uniform(low, high)


def _whole(text: str) -> int:
    with suppress(ValueError):
        return int(text)
    if float(text) % 1 != 0:
        raise ValueError(text)
    return int(float(text))
