"""Run, simulate, measure and audit networks. Only `local_network` is public."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scripnet.lab.local import local_network

__all__ = ["local_network"]


def __getattr__(name: str) -> object:
    """Imported on first use, so that the broker and the workers start without numpy."""
    if name in __all__:
        from scripnet.lab.local import local_network

        return local_network
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
