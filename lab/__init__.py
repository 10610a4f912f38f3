"""Run, simulate, measure and audit networks. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scripnet.lab.designs import design_from_trace
    from scripnet.lab.experiments import run, simulate
    from scripnet.lab.local import local_network
    from scripnet.lab.results import Result
    from scripnet.lab.sweeping.results import SweepResult
    from scripnet.lab.sweeps import sweep
    from scripnet.lab.traces.plan import TracePlan

__all__ = [
    "Result",
    "SweepResult",
    "TracePlan",
    "design_from_trace",
    "local_network",
    "run",
    "simulate",
    "sweep",
]

_MODULES = {
    "Result": "results",
    "SweepResult": "sweeping.results",
    "TracePlan": "traces.plan",
    "design_from_trace": "designs",
    "local_network": "local",
    "run": "experiments",
    "simulate": "experiments",
    "sweep": "sweeps",
}


def __getattr__(name: str) -> object:
    """Imported on first use, so that the broker and the workers start without numpy."""
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
