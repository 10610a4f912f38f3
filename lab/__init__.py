"""Run, simulate, measure and audit networks. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scripnet.lab.api import Result, design_from_trace, run, simulate
    from scripnet.lab.hosts.readings import record
    from scripnet.lab.local import local_network
    from scripnet.lab.sweeps.design import AppPlan, design_for_app
    from scripnet.lab.sweeps.sweep import sweep
    from scripnet.lab.sweeps.table import SweepResult
    from scripnet.lab.traces.design import TracePlan

__all__ = [
    "AppPlan",
    "Result",
    "SweepResult",
    "TracePlan",
    "design_for_app",
    "design_from_trace",
    "local_network",
    "record",
    "run",
    "simulate",
    "sweep",
]

_MODULES = {
    "AppPlan": "sweeps.design",
    "Result": "api",
    "SweepResult": "sweeps.table",
    "TracePlan": "traces.design",
    "design_for_app": "sweeps.design",
    "design_from_trace": "api",
    "local_network": "local",
    "record": "hosts.readings",
    "run": "api",
    "simulate": "api",
    "sweep": "sweeps.sweep",
}


def __getattr__(name: str) -> object:
    """Import a public name on first use, so the lab's child processes can start without numpy."""
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
