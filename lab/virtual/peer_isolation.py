"""What an app would have to itself in a process of its own, swapped in while its code runs."""

import os
import random
import sys
from contextvars import copy_context
from pathlib import Path
from types import ModuleType

import numpy as np

from scripnet.lab.scenario.pickling_user_functions import is_own
from scripnet.lab.virtual.clock import OWNER, Owner

# The functions of `random` are bound methods of one hidden generator, so a peer gets a generator of
# its own by replacing them.
_DRAWS = [name for name in random.__all__ if hasattr(getattr(random, name), "__self__")]


class PeerIsolation(Owner):
    """A working folder, a log, generators of random numbers, and the user's own modules."""

    libraries: set[str] = set()  # noqa: RUF012 (the names of the modules that all share)

    def __init__(self, log: Path) -> None:
        self.name = "a peer"
        self.log = log.open("a", encoding="utf-8", errors="backslashreplace", buffering=1)
        self.context = copy_context()
        self.context.run(OWNER.set, self)
        generator = random.Random(0)
        self._draws = {name: getattr(generator, name) for name in _DRAWS}
        self._bits: np.random.BitGenerator = np.random.MT19937(0)
        self._folder: int | str = str(log.parent)
        self._modules: dict[str, ModuleType] = {}
        self._streams = sys.stdout, sys.stderr  # an app may redirect them
        PeerIsolation.libraries = PeerIsolation.libraries or set(sys.modules)

    def enter(self) -> None:
        os.chdir(self._folder)
        vars(random).update(self._draws)
        np.random.set_bit_generator(self._bits)  # type: ignore[attr-defined,unused-ignore]
        sys.modules.update(self._modules)
        self._swap_streams()

    def leave(self) -> None:
        self._swap_streams()
        if len(sys.modules) != len(self.libraries) + len(self._modules):  # it imported something
            # Classify all new modules before removing any, since a package with no __init__.py asks
            # its parent for its path.
            new = {name: sys.modules[name] for name in sys.modules.keys() - self.libraries}
            self._modules = {name: it for name, it in new.items() if is_own(name, it)}
            PeerIsolation.libraries = sys.modules.keys() - self._modules.keys()
        for name in self._modules:
            sys.modules.pop(name, None)

    def _swap_streams(self) -> None:
        self._streams, (sys.stdout, sys.stderr) = (sys.stdout, sys.stderr), self._streams

    def moved(self, folder: str) -> None:
        """Note that the app has changed its working folder.

        A descriptor is kept, since it is quicker to enter than a path and follows a renamed folder.
        """
        if isinstance(self._folder, int):
            os.close(self._folder)
        self._folder = os.open(folder, os.O_RDONLY) if os.chdir in os.supports_fd else folder
