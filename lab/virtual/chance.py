"""Gives each peer on the virtual clock its own seeded sources of chance, so that a run repeats.

Only a worker's process is patched, and even there scripnet's own code draws from the system.
"""

import asyncio
import builtins
import itertools
import os
import random
import sys
import tempfile
import types
import uuid
import weakref
from abc import ABCMeta
from collections.abc import Callable
from typing import Any, ClassVar, Generic, get_origin

import numpy as np

from scripnet.lab.virtual.timekeeping import (
    Builtin,
    caller,
    is_apps_file,
    module_of,
    replace_everywhere,
)

# The functions of `random` are bound methods of one hidden generator, so a peer gets a generator of
# its own by replacing them.
_DRAWS = [name for name in random.__all__ if hasattr(getattr(random, name), "__self__")]
# These modules draw from the system only on their caller's behalf.
_AGENTS = ("random.", "secrets.", "uuid.", "tempfile.", "nacl.", "numpy.", "scripnet.lab.virtual.")
_HARDWARE_ADDRESS = 0x01_00_00_00_00_01  # for `uuid1`, in place of this machine's
_real_urandom, _real_seed = os.urandom, random.Random.seed


class Chance:
    """One peer's generators. `hosts.app.seeded` seeds those of `random` and numpy."""

    seed: ClassVar[int] = 0
    current: ClassVar["Chance | None"] = None

    def __init__(self, peer: str) -> None:
        generator = random.Random(0)
        self._draws = {name: getattr(generator, name) for name in _DRAWS}
        self._bits: np.random.BitGenerator = np.random.MT19937(0)
        self.system = random.Random(f"system/{self.seed}/{peer}")

    def enter(self) -> None:
        Chance.current = self
        vars(random).update(self._draws)
        np.random.set_bit_generator(self._bits)  # type: ignore[attr-defined,unused-ignore]


def seed_process(seed: int) -> None:
    Chance.seed = seed
    # Each peer gets its own functions in `random`, but a library that imported them earlier still
    # uses the shared generator. So that one is seeded too.
    random.seed(seed)
    sources: dict[str, Any] = {
        "urandom": _urandom,
        "getrandom": lambda size, flags=0: _urandom(size),
    }
    present = sources.keys() & vars(os).keys()
    replace_everywhere(os, {name: Builtin(os, name, sources[name]) for name in present})
    random.Random.seed = _seed  # type: ignore[method-assign]
    vars(tempfile).update(_name_sequence=iter(lambda: _urandom(4).hex(), None))
    vars(uuid).update(_node=_HARDWARE_ADDRESS)
    _number_objects()


def _urandom(size: int, /) -> bytes:
    drawer = module_of(caller(sys._getframe(), _AGENTS))
    if not Chance.current or drawer.startswith("scripnet.") or size < 0:
        return _real_urandom(size)
    return Chance.current.system.randbytes(size)


def _seed(self: random.Random, a: Any = None, version: int = 2) -> None:
    _real_seed(self, int.from_bytes(_urandom(32)) if a is None else a, version)


_seed.__name__ = "seed"  # a bound method is pickled by this name


# An object hashes by its address, so a set of objects has another order in each run. The app's
# objects hash instead by a number, which each gets when it is first hashed.

_numbers = itertools.count()
_numbered: dict[int, tuple[int, object]] = {}  # by id, each with a reference to the object


def _number(it: object) -> int:
    if (key := id(it)) not in _numbered:
        try:
            held: object = weakref.ref(it, lambda _: _numbered.pop(key, None))
        except TypeError:  # it has slots, and is kept so that no other object gets its id
            held = it
        _numbered[key] = next(_numbers), held
    return _numbered[key][0]


class Numbered:
    """The last base of the app's classes. `dataclass` would mistake a `__hash__` in the class."""

    __slots__ = ()

    def __hash__(self) -> int:
        inherited = super().__hash__
        is_address = getattr(inherited, "__objclass__", None) is object
        return _number(self) if is_address else inherited()


del Numbered.__slots__  # its work is done, and the app's classes would seem to have slots


def _with_numbers(bases: tuple[Any, ...], metaclass: object) -> tuple[Any, ...]:
    """The bases for a class of the app's. One with a library's metaclass is left as it is."""
    for base in (get_origin(it) or it for it in bases):
        is_plain = type(base) in (type, ABCMeta) or base is Generic
        if not (is_plain and base.__hash__ is object.__hash__):
            return bases
    if metaclass not in (type, ABCMeta):
        return bases
    return (*(base for base in bases if base is not object), Numbered)


def _number_objects() -> None:
    build_class: Callable[..., Any] = builtins.__build_class__
    new_class = types.new_class

    def build(body: Any, name: str, /, *bases: Any, **options: Any) -> Any:
        if is_apps_file(body.__code__.co_filename):
            bases = _with_numbers(bases, options.get("metaclass", type))
        return build_class(body, name, *bases, **options)

    def new(name: str, bases: Any = (), kwds: Any = None, exec_body: Any = None) -> type:
        if module_of(sys._getframe(1)).startswith("cloudpickle."):  # an app given as a function
            bases = _with_numbers(tuple(bases), (kwds or {}).get("metaclass", type))
        return new_class(name, bases, kwds, exec_body)

    vars(builtins).update(__build_class__=build)
    vars(types).update(new_class=new)
    for kind in (asyncio.Queue, asyncio.Event, asyncio.Lock, asyncio.Condition, asyncio.Semaphore):
        kind.__hash__ = _number  # type: ignore[method-assign,assignment]
