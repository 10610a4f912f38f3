"""`Experiment`, the record that describes a run. Every command and function plans one."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from scripnet.lab.scenario.holdings_and_matching import Scenario
from scripnet.lab.traces.reading import Trace

Place = Literal["arrays", "virtual", "processes", "containers"]


@dataclass(frozen=True)
class App:
    name: str
    source: Path | bytes = field(repr=False)
    """Its file, or its function as `user_functions.pack` gives it."""
    seconds: float


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    workload: Trace | App | None = None
    """None is the scenario's rounds of random matching."""
    place: Place = "arrays"
    broker: str | None = field(default=None, repr=False)
    """By default the place starts its own. A URL may hold a password, so it is never shown."""
    keeps_requests: bool = False
    command: str = ""
    """The command or call that repeats this run."""
    baseline: bool = False
    """Whether to run it again with tokens that never bind."""

    @property
    def app(self) -> App | None:
        return self.workload if isinstance(self.workload, App) else None
