"""The note by which a running node tells `status` when it serves, if not as the charter says."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import filelock
from msgspec import Struct
from msgspec.structs import replace

from scripnet.node.durability import write_atomically
from scripnet.node.strategy import Demand, Strategy, agrees, threshold_strategy
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid

FILE = "serving"
# The node holds this lock while its note is true, so the note of a killed node is not believed.
LOCK = "serving.lock"


class Rule(Struct, frozen=True):
    threshold: int
    own_strategy: bool = False
    # What that strategy said to the latest request. It is never asked just to find out, since it
    # is the user's code and may count what it is asked.
    answer: bool | None = None

    def serves(self, holding: int) -> bool:
        return self.answer is not False if self.own_strategy else holding <= self.threshold


class ServingNote:
    """The file is only a hint, so it is never synced, and a failure to write it is ignored."""

    def __init__(self, home: Path | None, strategy: Callable[[], Strategy]) -> None:
        """With no `home`, nothing is written. `strategy` gives the node's at any time."""
        self.rule = self._usual = Rule(-1)
        self._home, self._strategy = home, strategy
        self._declared: int | None = None
        self._lock: filelock.BaseFileLock | None = None

    def begin(self, threshold: int, usual: int) -> None:
        """Start on a network, where the node has `threshold` and `status` would assume `usual`."""
        self._usual = Rule(usual)
        if self._declared is None:
            self._keep(Rule(threshold, self._is_own() or self.rule.own_strategy, self.rule.answer))

    def declare(self, threshold: int) -> None:
        """Say that the node's strategy is known to be just this threshold."""
        self._declared = threshold
        self._keep(Rule(threshold))

    def decide(self, strategy: Strategy, demand: Demand) -> bool:
        answer = agrees(strategy, demand)
        own = self.rule.own_strategy or self._is_own() or answer != threshold_strategy(demand)
        if own and self._declared is None:
            self._keep(replace(self.rule, own_strategy=True, answer=answer))
        return answer

    def close(self) -> None:
        if self._home and self._lock:
            with suppress(OSError):
                (self._home / FILE).unlink()
            self._lock.release()
        self._home = self._lock = None

    def _is_own(self) -> bool:
        return self._strategy() is not threshold_strategy

    def _keep(self, rule: Rule) -> None:
        before, self.rule = self.rule, rule
        if self._home and rule != (before if self._lock else self._usual):
            with suppress(OSError):
                write_atomically(self._home / FILE, encode(rule), sync=False)
                if not self._lock:
                    (lock := _lock(self._home)).acquire(timeout=1)  # `status` holds it for a moment
                    self._lock = lock


def running_rule(home: Path) -> Rule | None:
    """None if no node is running, or it keeps to the charter."""
    with suppress(OSError, Invalid):
        rule = decode((home / FILE).read_bytes(), Rule)
        try:
            with _lock(home).acquire(blocking=False):
                pass
        except filelock.Timeout:
            return rule
    return None


def _lock(home: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(home / LOCK, mode=0o600, thread_local=False)
