"""The public `design_from_trace`. It is in the lab because it replays with the node's strategy."""

import os
from collections.abc import Callable, Sequence
from itertools import count

from scripnet.designer import checking_protocol_keywords
from scripnet.lab.api.results import saving
from scripnet.lab.options_to_experiment import checked_trace
from scripnet.lab.reporting import matplotlib_setup
from scripnet.lab.reporting.trace_supply_plot import draw_curves
from scripnet.lab.scenario.parsing_ratio_and_half_life import has_unit, read_stakes
from scripnet.lab.traces.best_supply import read_margin
from scripnet.lab.traces.design_result import TracePlan, make_plan
from scripnet.lab.traces.reading import GivenTrace
from scripnet.protocol.errors import BadInput


def design_from_trace(
    trace: GivenTrace,
    *,
    ratio: float | str,
    half_life: float | str,
    margin: float | None = None,
    tries: int | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[int], None] | None = None,
) -> TracePlan:
    """The supply that serves a log best if each peer looks after itself, as `design --trace` finds.

    `half_life` is the delay that halves a gain: "90d", "12h", or a number in the unit of the log's
    times. The supply serves most when `ratio` is lowered by `margin`, by default 0.2. `plot` names
    a picture of the share served at each supply. `progress` hears how many replays are done.
    `skip_bad_rows` leaves out the rows that cannot be used, and counts them.
    Raises NoEquilibrium where no supply sustains trade.
    """
    given = {"trace": trace, "columns": columns, "encoding": encoding, "half_life": half_life}
    given |= {"skip_bad_rows": skip_bad_rows}
    given |= {"tries": (tries := checking_protocol_keywords.spread_and_tries({"tries": tries})[1])}
    stakes, margin = read_stakes(ratio, half_life), read_margin({"margin": margin})
    if force and plot is None:
        raise BadInput("--force replaces a picture: give --plot too")
    picture = None if plot is None else matplotlib_setup.picture_path(plot, force)
    log, done = checked_trace(given), count(1)

    def replayed() -> None:
        if progress:
            progress(next(done))

    plan = make_plan(log, stakes, margin, tries, log.dated or has_unit(half_life), replayed)
    if picture:
        with saving(plan):
            matplotlib_setup.save(draw_curves(plan, str(half_life)), picture)
    return plan
