"""What `design` and `issue` share when they design from a trace."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from scripnet.cli.options import common_options as options
from scripnet.cli.output.terminal import progress
from scripnet.cli.signals import interruptible
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.lab import TracePlan

# The progress bar's total. It is a guess, since the search for a supply cannot know beforehand how
# many replays of the trace it will need.
_USUAL_REPLAYS = 60


def refuse_without_trace(**given: object) -> None:
    for name, value in given.items():
        if value not in (None, False):
            flag = name.replace("_", "-")
            raise BadInput(f"--{flag} is for a design from a log: give --trace too")


def designed(protocol: dict[str, Any], **keywords: Any) -> TracePlan:
    """Design from a trace, with a progress bar.

    `protocol` holds the values of `options.protocol_options`, and `keywords` are passed on to
    `design_from_trace`.
    """
    from scripnet.designer.checking_protocol_keywords import RHO
    from scripnet.lab import design_from_trace
    from scripnet.lab.traces.best_supply import read_margin

    given = {name: value for name, value in protocol.items() if value is not None}
    given = {k: v for k, v in given.items() if (k, v) not in (("rho", RHO), ("fallback", False))}
    for name in ("supply", "threshold"):
        if name in given:
            raise BadInput(f"a design from a trace chooses the {name}: leave out --{name}")
    if keywords["half_life"] is None:
        raise BadInput(
            "a design from a trace needs the delay that halves a gain, in place of --beta. "
            "Give it as in: -r 5 --half-life 90d"
        )
    keywords |= {"ratio": given.get("ratio"), "tries": given.get("tries")}
    margin = read_margin(given)
    with options.warnings_shown(), interruptible(), progress("Replays") as advance:
        return design_from_trace(
            margin=margin,
            progress=lambda done: advance(done, max(done + 1, _USUAL_REPLAYS)),
            **keywords,
        )
