"""The report's charts of holdings over time, of durations, and of a run beside its baseline."""

import math
from itertools import accumulate

import numpy as np

from scripnet.lab.measures.counts import Measurement
from scripnet.lab.measures.run import Run
from scripnet.lab.report.blocks import Block, Chart, Curve, PageOnly
from scripnet.lab.report.efficiency import MOST_POINTS

_GROUP_STYLES = ("bold", *(f"group-{number}" for number in range(2, 9)))


def holdings(run: Measurement) -> list[Block]:
    """Each group's mean holding. A lone group's mean is the supply, so its range is added."""
    kept, (scale, unit) = run.over_time, _time_axis(run)
    if len(kept.moments) < 2:
        return []
    across = [scale * moment.round for moment in kept.moments]
    means = zip(*(moment.means for moment in kept.moments), strict=True)
    curves = [
        Curve(name, style, [*zip(across, own, strict=True)])
        for name, style, own in zip(kept.groups, _GROUP_STYLES, means, strict=False)
    ]
    said = "The mean number of tokens that a peer of each group held, online or not."
    if len(kept.groups) == 1:
        low, high = np.percentile([moment.held for moment in kept.moments], [10, 90], axis=1)
        curves = [
            Curve("90th percentile", "group-2", [*zip(across, high.tolist(), strict=True)]),
            curves[0]._replace(label="mean"),
            Curve("10th percentile", "group-3", [*zip(across, low.tolist(), strict=True)]),
        ]
        said = "The number of tokens that a peer held."
    elif len(kept.groups) > len(curves):
        said += f" These are the first {len(curves)} groups of {len(kept.groups):,}."
    followed = "each peer's" if kept.step == 1 else f"those of one peer in {kept.step:,}"
    chart = Chart(said, scale * run.rounds, unit, curves, shares=False)
    return [chart, PageOnly(f"{said} holdings.csv has {followed}.")]


def online_supply(run: Measurement) -> list[Block]:
    """The supply that can be traded, which falls if leavers take more than their share along."""
    (scale, unit), step = _time_axis(run), math.ceil(run.rounds / MOST_POINTS)
    every = [(scale * n, it.supply) for n, it in enumerate(run.present, 1) if it.supply is not None]
    if not every:
        return []
    length, issued, last = scale * run.rounds, run.scenario.supply, run.present[-1]
    curves = [
        Curve("among the peers online", "bold", [*every[::step], every[-1]]),
        Curve("among all", "model", [(0, issued), (length, issued)]),
    ]
    said = (
        f"At the end, {last.peers:,} of {run.scenario.peers:,} peers were online, "
        f"with {last.tokens:,} of the {run.scenario.tokens:,} tokens."
    )
    if empty := run.rounds - len(every):
        said += f" For {empty / run.rounds:.0%} of the run nobody was online, so it had no supply."
    return [Chart("Tokens for each peer online", length, unit, curves, shares=False), said]


def durations(run: Run) -> list[Block]:
    """The distribution function of the durations, short of the slowest hundredth."""
    if not (timing := run.timing):
        return []
    found = [("trades", "bold", timing.trade_centiles)]
    if timing.centiles != timing.trade_centiles:
        found.append(("all requests", "group-3", timing.centiles))
    if (free := run.sound_baseline) and free.timing:
        found.append(("trades in the baseline", "model", free.timing.trade_centiles))
    if not (longest := max((times[-1] for *_, times in found if times), default=0)):
        return []
    scale, unit = (1000, "milliseconds") if longest < 1 else (1, "seconds")
    curves = [
        Curve(label, style, [(scale * time, place / 100) for place, time in enumerate(times)])
        for label, style, times in found
        if times
    ]
    said = "The share that took no longer than each duration. The slowest 1% are left out."
    return [Chart(said, float(scale * longest), unit, curves), PageOnly(said)]


def trades(paid: Measurement, free: Measurement) -> Chart:
    def curve(label: str, style: str, run: Measurement) -> Curve:
        totals = accumulate((each.trades for each in run.by_round), initial=0)
        points = [(scale * number, total) for number, total in enumerate(totals)]
        return Curve(label, style, [*points[:: math.ceil(run.rounds / MOST_POINTS)], points[-1]])

    scale, unit = _time_axis(paid)
    curves = [curve("trades so far, with tokens", "bold", paid)]
    curves.append(curve("in the baseline", "model", free))
    length = scale * max(paid.rounds, free.rounds)
    return Chart("The number of trades so far", length, unit, curves, shares=False)


def _time_axis(run: Measurement) -> tuple[float, str]:
    """How far along the axis one round goes, and the axis's unit."""
    if run.workload == "app":
        return run.seconds / run.rounds, "second"
    return 1, "round" if run.workload == "rounds" else "part of the trace"
