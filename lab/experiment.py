"""`Experiment`, the record that describes a run. Every command and function plans one."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.traces.reader import Trace

# Where an experiment runs. "arrays" is the model alone, computed with numpy and without nodes. The
# others run real nodes: on a virtual clock, in child processes, or in Docker containers.
Place = Literal["arrays", "virtual", "processes", "containers"]


@dataclass(frozen=True)
class App:
    name: str
    source: Path | bytes = field(repr=False)
    """The app's file, or its function as pickled by `pickling.pack`."""
    seconds: float


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    workload: Trace | App | None = None
    """What makes the requests. None means the scenario's rounds of random matching."""
    place: Place = "arrays"
    broker: str | None = field(default=None, repr=False)
    """The broker's URL, or None for a lab to start its own.

    It may hold a password, so it is never shown.
    """
    keeps_requests: bool = False
    command: str = ""
    """The command or call that repeats this run."""
    baseline: bool = False
    """Whether to run it again with tokens that never bind."""

    @property
    def app(self) -> App | None:
        return self.workload if isinstance(self.workload, App) else None
