"""The section that sets a run beside its baseline."""

from scripnet.lab.measuring.baseline_comparison import Baseline, compare, of_baseline, sentence
from scripnet.lab.measuring.counts_beside_prediction import Measurement
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting.number_wording import counted, estimate, number, percent
from scripnet.lab.reporting.summary_blocks import Alarm, Block, Section, TextTable

HEADINGS = ("strategy", "got", "in baseline", "work", "in baseline", "gain")
LEGEND = (
    "Got is the share of a group's requests served. Work is the services done for each one got."
)
GAIN = "Gain is what tokens added for one peer over the run, in units of one service's cost."

_TITLE = "With tokens, and in a baseline where they never bind"
_NOISE = "Noise is judged at 95% over this run's peers. A sweep with --seeds judges it over runs."


def beside_baseline(run: Run) -> Section:
    if run.baseline is None:
        return Section(_TITLE, [])
    if failure := run.baseline.failure:
        return Section(_TITLE, [Alarm(f"There is no baseline to compare with: {failure}")])
    groups = compare(run.measurement, run.baseline)
    rows = [
        [g.strategy, percent(g.tokens.share), percent(g.baseline.share)]
        + [number(g.tokens.work), number(g.baseline.work)]
        + ([estimate(g.gain, 1)] if g.gain else [])
        for g in groups
    ]
    shown: list[Block] = [
        sentence([(group.strategy, group.verdict) for group in groups]),
        _trades(run.measurement, run.baseline),
        TextTable(HEADINGS[: len(rows[0])], rows),
        LEGEND,
    ]
    if groups[0].gain:
        shown.append(GAIN)
    return Section(_TITLE, [*shown, _NOISE])


def _trades(paid: Measurement, baseline: Baseline) -> str:
    made = f"The run made {counted(paid.trades, 'trade')}"
    if (share := of_baseline(paid, baseline)) is None:
        return f"{made}, and the baseline made none."
    return f"{made}, which is {percent(share)} of the baseline's {baseline.measurement.trades:,}."
