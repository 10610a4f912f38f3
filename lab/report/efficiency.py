"""A run's headline and its efficiency, and what the model's prediction has to say of them."""

import math

import numpy as np

from scripnet.lab.measures.counts import Measurement
from scripnet.lab.measures.diagnosis import Departure, Diagnosis
from scripnet.lab.report.blocks import Block, Chart, Curve, Figures
from scripnet.lab.report.numbers import counted, percent, span
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.scenario.strategies import COMPLIANT

MOST_POINTS, _FEWEST_POINTS = 200, 20
_REQUESTS_PER_POINT = 80
_IF_SELFISH = "if the compliant peers looked after themselves instead"


def headline(run: Measurement) -> str:
    """The run's result in one sentence, which names the prediction only where that applies."""
    scenario, settled = run.scenario, run.settled
    if run.workload != "rounds":
        return (
            f"{run.trades:,} of the {run.workload}'s {counted(run.matches, 'request')} "
            f"({run.efficiency:.1%}) ended in trade."
        )
    seen = f"{percent(run.efficiency, run.interval)} of matches ended in trade"
    causes = []
    if scenario.dealt_by_group:
        causes.append("tokens dealt by group")
    if run.absences and scenario.schedule.groups:
        causes.append("groups that come and go")
    elif run.absences:
        causes.append(f"peers online {100 * scenario.lines.uptime:g}% of the time")
    if scenario.deviants:
        causes.append(f"{scenario.deviants:,} of {scenario.peers:,} peers on other strategies")
    if causes:
        listed = filter(None, (", ".join(causes[:-1]), causes[-1]))
        return f"With {' and '.join(listed)}, {seen}."
    if _flooded(run):
        suited = "it" if scenario.draws_demand else "its ratio"
        return (
            f"The tokens fill every peer to the ceiling that suits {suited}, so trade stops: "
            f"{seen}."
        )
    if settled:
        comparison = _compare(run, settled.efficiency, settled.interval, settled.too_short)
        return (
            f"From the {scenario.start} start, holdings reached the steady state in round "
            f"{settled.round:,}; after that, {comparison}."
        )
    if not run.prediction_applies:
        return (
            f"From the {scenario.start} start, the run ended before holdings had settled, so it is "
            f"too short to judge: {seen}."
        )
    return f"{_compare(run, run.efficiency, run.interval, run.too_short)}."


def efficiency(run: Measurement, stalled: float | None = None) -> list[Block]:
    if run.trace and run.diagnosis:
        return _of_trace(run, run.trace, run.diagnosis)
    scenario, app = run.scenario, run.workload == "app"
    figures = [("measured", run.efficiency, f"95% interval {span(run.interval)}")]
    if app and not run.prediction_applies:
        predicted = None
    else:
        exact, limit = "exact, for a network of this size", "the paper's limit for very many peers"
        if scenario.own_thresholds:
            exact = f"{'exact' if run.predicted_exact else 'approximate'}, for the peers drawn"
            limit = "the design's promise, for very many peers"
            if scenario.not_acted_out:
                limit = "the limit for very many peers, in a run like this"
        elif scenario.tries > 1:
            limit = "the limit for very many peers"
        unmet = ["complied"] if scenario.deviants else []
        if run.absences:
            unmet.append("stayed online")
        condition = f" if all {' and '.join(unmet)}" if unmet else ""
        figures += [("predicted", run.predicted, exact + condition)]
        figures += [("continuum", run.continuum, limit + condition)]
        predicted = "predicted" + condition
    if run.self_interested is not None and scenario.playing(COMPLIANT):
        figures.insert(1, ("self-interested", run.self_interested, _IF_SELFISH))
    return [
        Figures([(name, percent(value, run.interval), said) for name, value, said in figures]),
        _chart(run, predicted, stalled if app else None),
        *(_app_notes(run) if app else _round_notes(run)),
    ]


def not_acted_out(scenario: Scenario) -> list[Block]:
    """What the run leaves out of the community that its protocol is for."""
    said: list[Block] = []
    if scenario.conditions.unequal_demand and not scenario.draws_demand:
        said.append(
            "Popularity and activity only steer the design here. The demand is the workload's own."
        )
    if scenario.free_service or scenario.failure_rate:
        said.append(
            "Free service and failures only steer the design and the peers' thresholds. The run "
            "does not act them out, and its figures are for requests that meet neither."
        )
    return said


def _flooded(run: Measurement) -> bool:
    return bool(run.scenario.population and run.scenario.population.flooded)


def _compare(run: Measurement, share: float, interval: tuple[float, float], short: bool) -> str:
    seen, due = percent(share, interval), percent(run.predicted, interval)
    if short:
        relation = "but the run is too short to judge"
    elif interval[0] <= run.predicted <= interval[1]:
        relation = "in line with"
    else:
        relation = "which is above" if share > run.predicted else "which is below"
    return f"{seen} of matches ended in trade, {relation} the predicted {due}"


def _chart(run: Measurement, predicted: str | None, stalled: float | None = None) -> Chart:
    """Efficiency over time. Stretches in which nobody asked have no point."""
    trades = np.cumsum([0, *(ended.trades for ended in run.by_round)]).tolist()
    asked = np.cumsum([0, *map(sum, run.by_round)]).tolist()
    smooth = math.ceil(_REQUESTS_PER_POINT * run.rounds / run.matches)
    step = max(min(smooth, run.rounds // _FEWEST_POINTS), math.ceil(run.rounds / MOST_POINTS))
    if run.workload == "app":
        at = np.linspace(0, run.seconds, run.rounds + 1).tolist()
        unit, recent = "seconds", f"last {at[step]:,.3g} s"
    elif run.workload == "trace":
        at, unit, recent = asked, "request", "each part"
    else:
        at, unit = list(range(run.rounds + 1)), "round"
        recent = "each round" if step == 1 else f"last {step:,} rounds"
    ends = [*range(step, run.rounds, step), run.rounds]

    def points(length: int) -> list[tuple[float, float]]:
        stretches = ((max(0, end - length), end) for end in ends)
        return [
            (at[end], (trades[end] - trades[first]) / (asked[end] - asked[first]))
            for first, end in stretches
            if asked[end] > asked[first]
        ]

    curves = [Curve(recent, "faint", points(step)), Curve("so far", "bold", points(run.rounds))]
    if stalled is not None:  # what waits is counted only at the end, but was unserved from here on
        curves = [
            curve._replace(
                points=[*(p for p in curve.points if p[0] < stalled), (stalled, y), (at[-1], y)]
            )
            for curve, y in zip(curves, (0.0, run.efficiency), strict=True)
        ]
    if predicted:
        curves.append(Curve(predicted, "model", [(0, run.predicted), (at[-1], run.predicted)]))
    return Chart("Efficiency over time", at[-1], unit, curves)


def _round_notes(run: Measurement) -> list[str]:
    """How far the interval and the prediction can be trusted."""
    notes = []
    if run.absences:
        notes.append(
            "The prediction does not apply, since it assumes that everyone is online. The interval "
            "does not allow for spells, so it is only a rough guide."
        )
    if run.scenario.deviants:
        notes.append(
            "The prediction and the steady state assume that every peer complies, so they do not "
            "apply. A mix may drift for the whole run, so its interval is only a rough guide."
        )
    return notes or [_judgement(run)]


def _judgement(run: Measurement) -> str:
    if _flooded(run):
        return "A longer run would change nothing. These peers need a lower supply."
    if not run.prediction_applies:
        note = "The prediction does not apply to the whole run, which began off the steady state."
        if run.settled:
            later = f"After round {run.settled.round:,} the 95% interval is"
            note += f" {later} {span(run.settled.interval)}."
        return note if run.settled and not run.settled.too_short else f"{note} Use more --rounds."
    if run.too_short:
        note = "This run is too short to judge, so the interval is only a cautious bound. Use "
        rounds = f"--rounds {run.rounds_needed} or more."
        return note + ("more --seconds." if run.workload == "app" else rounds)
    if run.interval[0] <= run.predicted <= run.interval[1]:
        return "The prediction is inside the interval."
    if not run.predicted_exact:
        return "The prediction is outside the interval. It is only approximate for these peers."
    if run.totals.failed:
        return "The prediction is outside the interval. It does not allow for technical failures."
    return "The prediction is outside the interval. Chance does that to about one run in 20."


def _app_notes(run: Measurement) -> list[str]:
    covers = (
        "The interval covers chance within this run, not drift or what another seed would draw. "
        "For the mean over seeds, use a sweep with --seeds."
    )
    if run.prediction_applies:
        assumed = (
            "The prediction is for peers that ask at random, token or no token, and never wait."
        )
        return [assumed, _judgement(run), covers]
    reasons = list(run.unlike)
    if run.scenario.start != "steady":
        reasons.append(f"tokens had the {run.scenario.start} start")
    return [f"The model's prediction does not apply, because {'; '.join(reasons)}.", covers]


def _of_trace(run: Measurement, trace: Departure, found: Diagnosis) -> list[Block]:
    figures = [
        ("replayed", run.efficiency, ""),
        ("bound", found.bound, "the most that any scheme could serve"),
        ("earned bound", found.bound_earned, "the same, on earned tokens alone"),
        ("predicted", run.predicted, "for equal peers that meet at random, not for a trace"),
    ]
    if run.self_interested is not None and run.scenario.playing(COMPLIANT):
        figures.insert(1, ("self-interested", run.self_interested, _IF_SELFISH))
    kept = "strategies" if run.scenario.deviants else "thresholds"
    shown: list[Block] = [
        Figures([(name, percent(value), remark) for name, value, remark in figures]),
        _chart(run, "predicted for equal peers"),
        "At one token a request, a peer can buy no more than it starts with and is asked to "
        f"serve. So with these starting tokens, no scheme serves more than {found.bound:.1%}.",
        f"A replay assumes that peers keep to their {kept}, and ask as they did in the trace.",
    ]
    if trace.span:
        shown.append(f"The trace's times run from {trace.span.text}.")
    if trace.bad_rows:
        shown.append(f"Bad rows skipped: {trace.bad_rows:,}.")
    if trace.skipped:
        shown.append(f"Rows skipped because the client is the server: {trace.skipped:,}.")
    if trace.any_provider:
        shown.append(
            f"Requests to any provider: {trace.any_provider:,}. Their servers were drawn "
            "at random, and do not count as being asked."
        )
    return shown
