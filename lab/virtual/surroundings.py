"""Gives each peer on the virtual clock its own environment, `logging` settings and exit hooks."""

import atexit
import logging
import os
import sys
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, ClassVar

_ENVIRONMENTS: list[Any] = [os.environ, *([os.environb] if os.supports_bytes_environ else [])]
_LOGGER_SETTINGS = ("level", "handlers", "filters", "propagate", "disabled", "_cache")
_FEW = 64


class Surroundings:
    """One peer's share of what belongs to a process."""

    inherited: ClassVar[dict[Any, Any]] = _ENVIRONMENTS[0]._data  # no peer writes to this one

    def __init__(self) -> None:
        self._variables = dict(self.inherited)
        self.settings: dict[tuple[object, str], Any] = {}  # by logger and attribute
        self.hooks: list[partial[object]] = []
        self._finalizers: list[weakref.finalize[Any, Any]] = []
        self._prune_at = _FEW

    def enter(self) -> None:
        # This is the table behind `os.environ`. Setting each variable would be far too slow.
        for environment in _ENVIRONMENTS:
            environment._data = self._variables

    def add_finalizer(self, finalizer: "weakref.finalize[Any, Any]") -> None:
        if len(self._finalizers) >= self._prune_at:
            self._finalizers = [each for each in self._finalizers if each.alive]
            self._prune_at = _FEW + 2 * len(self._finalizers)
        self._finalizers.append(finalizer)

    def exit(self) -> None:
        """Run the peer's hooks, newest first, and empty its handlers, as Python does at exit."""
        hooks: list[Callable[[], object]] = [*reversed(self.hooks)]
        hooks += [each for each in reversed(self._finalizers) if each.atexit]
        self.hooks = []
        for hook in hooks:
            try:
                hook()
            except BaseException as error:
                print(f"Exception ignored in atexit callback {hook!r}:", file=sys.stderr)
                frames = error.__traceback__ and error.__traceback__.tb_next
                traceback.print_exception(type(error), error, frames)
        for (_, name), handlers in list(self.settings.items()):
            for handler in handlers if name == "handlers" else ():
                with suppress(OSError, ValueError):
                    handler.flush()


Current = Callable[[], Surroundings | None]


def keep_apart(current: Current, importing: Callable[[], bool]) -> None:
    """Patch the process. `current` gives the surroundings of the peer whose code is running.

    A library is imported once for all peers, so what it sets up while `importing` is shared.
    """
    for name in _LOGGER_SETTINGS:
        setattr(logging.Logger, name, _Setting(name, current, importing))
    logging.Manager._disable = _Setting("_disable", current, importing)  # type: ignore[attr-defined]
    real_register, real_unregister = atexit.register, atexit.unregister
    real_init = weakref.finalize.__init__

    def register(hook: Any, /, *arguments: Any, **options: Any) -> Any:
        # `weakref` registers one hook for all finalizers, whenever the first is made.
        if not (peer := current()) or importing() or hook == weakref.finalize._exitfunc:  # type: ignore[attr-defined]
            return real_register(hook, *arguments, **options)
        peer.hooks.append(partial(hook, *arguments, **options))
        return hook

    def unregister(hook: Any, /) -> None:
        real_unregister(hook)
        if peer := current():
            peer.hooks = [each for each in peer.hooks if each.func != hook]

    def init(finalizer: Any, /, *arguments: Any, **options: Any) -> None:
        real_init(finalizer, *arguments, **options)
        if peer := current():
            peer.add_finalizer(finalizer)

    vars(atexit).update(register=register, unregister=unregister)
    weakref.finalize.__init__ = init  # type: ignore[method-assign]


class _Setting:
    """An attribute of a logger of which each peer has a copy, so that a switch costs nothing."""

    def __init__(self, name: str, current: Current, importing: Callable[[], bool]) -> None:
        self._name, self._current = name, current
        self._importing: Callable[[], bool] = (lambda: False) if name == "_cache" else importing

    def __get__(self, logger: object, kind: type | None = None) -> Any:
        if logger is None:
            return self
        key, peer = (logger, self._name), self._current()
        if peer and key in peer.settings:
            return peer.settings[key]
        shared = vars(logger)[self._name]
        if not peer or self._importing():
            return shared
        return peer.settings.setdefault(key, copy(shared))

    def __set__(self, logger: object, value: Any) -> None:
        key, peer = (logger, self._name), self._current()
        if not peer or self._name not in vars(logger) or self._importing():
            vars(logger)[self._name] = value
            if peer:
                peer.settings.pop(key, None)
        else:
            peer.settings[key] = value
