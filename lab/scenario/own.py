"""A strategy that is the user's own function. Workers import this, so it has no numpy.

Both engines play it from the same pickle, a copy for each peer, and show it the same demands.
That is why they agree even when the function remembers.
"""

import inspect
import io
import pickle
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import MAGIC_NUMBER
from types import ModuleType
from typing import Any

from scripnet.node.strategy import Demand
from scripnet.protocol.errors import BadInput, ScripnetError


def pack(name: str, function: Callable[[Demand], object]) -> bytes:
    import cloudpickle  # type: ignore[import-untyped]

    if inspect.iscoroutinefunction(function):
        raise BadInput(f"the strategy {name} is async. In an experiment, make it a plain function")
    with ExitStack() as stack:
        for module in _own_modules(cloudpickle.list_registry_pickle_by_value()):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return MAGIC_NUMBER + bytes(cloudpickle.dumps(function))
        except Exception as error:
            raise BadInput(
                f"each peer gets a copy of the strategy {name}, but it cannot be copied ({error}). "
                "Let it use no open file, lock or connection from outside itself"
            ) from error


def _own_modules(skipped: set[str]) -> list[ModuleType]:
    """Those that are not installed. A worker could not import them, so their code is sent."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and vars(module).get("__name__") == name
        and name.partition(".")[0] != "scripnet"
        and name not in skipped
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
    ]


class _Copier(pickle.Unpickler):
    """Makes classes anew: cloudpickle would reuse the user's own, and overwrite their methods."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name in ("_make_skeleton_class", "_make_skeleton_enum"):
            return lambda *parts: found(*parts[:-2], None, parts[-1])  # None: no id to track it by
        return found


class Player:
    """One peer's copy of a packed function."""

    def __init__(self, name: str, packed: bytes) -> None:
        self._name = name
        if not packed.startswith(MAGIC_NUMBER):
            raise BadInput(
                f"the strategy {name} cannot run on the peers' Python {sys.version.split()[0]}. "
                "Set SCRIPNET_BASE_IMAGE to an image with the same Python as yours"
            )
        try:
            self._function = _Copier(io.BytesIO(packed[len(MAGIC_NUMBER) :])).load()
        except Exception as error:
            raise BadInput(
                f"a peer cannot load the strategy {name} ({error!r}). "
                "In a container it can use only the libraries that scripnet does"
            ) from error

    def serves(
        self, client: int, client_name: str, holding: int, threshold: int, open_offers: int = 0
    ) -> bool:
        """A lab's keys are new in each run and a simulation has none, so a number is the id."""
        demand = Demand(f"{client + 1:064x}", client_name, "echo", holding, open_offers, threshold)
        try:
            answer = self._function(demand)
            if inspect.iscoroutine(answer):
                answer.close()
                raise TypeError("in an experiment a strategy must be a plain function, not async")
            return bool(answer)
        except (Exception, SystemExit) as error:
            trace = "".join(traceback.format_exception(error)).rstrip()
            raise ScripnetError(f"the strategy {self._name} failed:\n{trace}") from error
