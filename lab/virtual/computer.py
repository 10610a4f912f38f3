"""What an app would have to itself in a process of its own, swapped in while its code runs."""

import os
import random
import sys
from contextvars import copy_context
from pathlib import Path
from types import ModuleType

import numpy as np

from scripnet.lab.scenario.own import is_own
from scripnet.lab.virtual.clock import OWNER, Owner

# The module's functions are the methods of one hidden generator.
_DRAWS = [name for name in random.__all__ if hasattr(getattr(random, name), "__self__")]


class Computer(Owner):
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
        Computer.libraries = Computer.libraries or set(sys.modules)

    def enter(self) -> None:
        os.chdir(self._folder)
        vars(random).update(self._draws)
        np.random.set_bit_generator(self._bits)  # type: ignore[attr-defined,unused-ignore]
        sys.modules.update(self._modules)

    def leave(self) -> None:
        for name in self._modules:
            sys.modules.pop(name, None)
        if len(sys.modules) != len(self.libraries):  # it has imported something
            for name in sys.modules.keys() - self.libraries:
                if is_own(name, sys.modules[name]):
                    self._modules[name] = sys.modules.pop(name)
            Computer.libraries = set(sys.modules)

    def moved(self, folder: str) -> None:
        """A descriptor is quicker to enter than a path, and follows a folder that is renamed."""
        if isinstance(self._folder, int):
            os.close(self._folder)
        self._folder = os.open(folder, os.O_RDONLY) if os.chdir in os.supports_fd else folder
