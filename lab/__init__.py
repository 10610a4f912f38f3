"""Run, simulate, measure and audit networks. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scripnet.lab.api.local_network import local_network
    from scripnet.lab.api.results import Result
    from scripnet.lab.api.simulate_and_run import run, simulate
    from scripnet.lab.api.sweeps import sweep
    from scripnet.lab.api.trace_design import design_from_trace
    from scripnet.lab.sweeping.results import SweepResult
    from scripnet.lab.traces.design_result import TracePlan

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
    "Result": "api.results",
    "SweepResult": "sweeping.results",
    "TracePlan": "traces.design_result",
    "design_from_trace": "api.trace_design",
    "local_network": "api.local_network",
    "run": "api.simulate_and_run",
    "simulate": "api.simulate_and_run",
    "sweep": "api.sweeps",
}


def __getattr__(name: str) -> object:
    """Import a public name on first use, so the lab's child processes can start without numpy."""
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
