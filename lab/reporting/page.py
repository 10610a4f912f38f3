"""A run as one HTML page that needs no script, no font and no network."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from itertools import islice
from string import Template

import numpy as np

from scripnet.lab.measuring.convergence import noise
from scripnet.lab.measuring.measure import Measurement
from scripnet.lab.measuring.payoffs import Estimate, lone_value
from scripnet.lab.measuring.result import Run
from scripnet.lab.reporting import charts, wording
from scripnet.lab.reporting.charts import Line
from scripnet.lab.scenario.strategies import COMPLIANT, DEVIANTS
from scripnet.lab.traces import wording as replays
from scripnet.lab.traces.result import Replayed

_MOST_POINTS, _FEWEST_POINTS = 200, 20
_MATCHES_PER_POINT = 80
_MOST_MEMBERS = 200
_END_OF_LOG = 4000  # characters


def render(run: Run) -> str:
    measured = run.measurement
    sections = [
        _section("Peers that failed", _faults(run)),
        *(_of_trace(measured) if isinstance(measured, Replayed) else _of_rounds(measured)),
        _section("Audit", _audit(run), half=True),
        _section("Repeat this run", _command(run.command), half=True),
        _section("Members", _members(run)),
        _section("Logs", _logs(run)),
    ]
    page = _fill(
        "report",
        kind="scripnet lab: real nodes" if run.audit else "scripnet simulate",
        css=_read("report.css"),
        verdict=escape(wording.verdict(measured)),
        alarm=_fill("alarm", text="The audit failed.") if run.audit and not run.audit.clean else "",
        setting=escape(_setting(measured)),
        sections="".join(sections),
    )
    return page + "\n"


def _of_rounds(run: Measurement) -> list[str]:
    return [
        _section("Efficiency over time", _efficiency(run)),
        _section("Holdings against the steady state", _holdings(run), half=True),
        _section("Why matches failed", _endings(run), half=True),
        _section("Distance from the steady state", _convergence(run)),
        _section("Payoff by strategy", _payoffs(run) + _trades(run)),
    ]


def _of_trace(run: Replayed) -> list[str]:
    trades, asked = np.array([(ended.trades, sum(ended)) for ended in run.by_round]).T
    ends = asked.cumsum()
    lines = [
        Line("each part", "faint", list(zip(ends, trades / asked, strict=True))),
        Line("so far", "bold", list(zip(ends, trades.cumsum() / ends, strict=True))),
        Line("predicted", "model", [(0, run.predicted), (run.matches, run.predicted)]),
    ]
    title = "The share of requests that ended in trade"
    chart = charts.over_time(title, run.matches, lines, "request")
    why = _table(*replays.inequality(run)) + _notes(*replays.notes(run))
    stuck = replays.stuck(run)
    return [
        _section("Efficiency over time", _figures(replays.figures(run)) + chart),
        _section("Why the trace departs from the model", why),
        *(_section(who, _table(*table), half=len(stuck) == 2) for who, table in stuck.items()),
        _section("Holdings against the steady state", _holdings(run), half=True),
        _section("Why matches failed", _endings(run), half=True),
        _section("Trades by strategy", _trades(run) if run.scenario.mix else ""),
    ]


def _setting(run: Measurement) -> str:
    scenario = run.scenario
    facts = [f"{name} {getattr(scenario, name):,}" for name in ("peers", "tokens", "threshold")]
    if environment := scenario.environment:
        facts += [f"r {environment.ratio:g}", f"β {environment.beta:.10g}"]
    facts += wording.departures(scenario)
    length = f"requests {run.matches:,}" if isinstance(run, Replayed) else f"rounds {run.rounds:,}"
    facts += [f"ρ {scenario.rho:g}", length, f"seed {scenario.seed}"]
    return " · ".join(fact.replace(" ", "\xa0") for fact in facts)


def _efficiency(run: Measurement) -> str:
    trades = np.cumsum([0, *(ended.trades for ended in run.by_round)])
    asked = np.cumsum([0, *map(sum, run.by_round)])  # an app's last round may be short
    pairs = run.scenario.pairs
    smooth = min(math.ceil(_MATCHES_PER_POINT / pairs), run.rounds // _FEWEST_POINTS)
    step = max(smooth, math.ceil(run.rounds / _MOST_POINTS))
    ends = [*range(step, run.rounds, step), run.rounds]
    recent = [(n, (trades[n] - trades[n - step]) / (asked[n] - asked[n - step])) for n in ends]
    predicted = "predicted if all complied" if run.scenario.deviants else "predicted"
    predicted += " for the model's demand" * bool(run.unlike)
    predicted += " with everyone online" * bool(run.absences)
    lines = [
        Line("each round" if step == 1 else f"last {step:,} rounds", "faint", recent),
        Line("so far", "bold", [(end, trades[end] / asked[end]) for end in ends]),
        Line(predicted, "model", [(0, run.predicted), (run.rounds, run.predicted)]),
    ]
    figures = {
        "measured": wording.percent(run.efficiency, run.interval),
        "95% interval": wording.span(run.interval),
        predicted: wording.percent(run.predicted, run.interval),
    }
    if not run.scenario.deviants:
        figures["promised by the design" if run.scenario.spread else "with very many peers"] = (
            wording.percent(run.continuum, run.interval)
        )
    chart = charts.over_time("The share of matches that ended in trade", run.rounds, lines)
    return _figures(figures) + chart + _notes(wording.efficiency_note(run))


def _holdings(run: Measurement) -> str:
    title = "The share of peers at each holding, averaged over the run."
    expected = "steady state if all complied" if run.scenario.deviants else "steady state"
    return charts.histogram(title, wording.holding_bands(run), expected) + _notes(title)


def _endings(run: Measurement) -> str:
    rows = "".join(
        _row(
            ending.capitalize(),
            f"{number:,}",
            f"{number / run.matches:.1%}",
            charts.share_bar(number / run.matches, "bar" if place else "good"),
        )
        for place, (ending, number) in enumerate(wording.endings(run))
    )
    return rows + _notes(
        f"{run.matches - run.trades:,} of {run.matches:,} matches ended without a trade. "
        "A client with no token is counted so, whatever its server would have done."
    )


def _convergence(run: Measurement) -> str:
    if run.prediction_applies:
        return ""
    floor = noise(run.scenario.peers, np.array(run.steady_state))
    points = list(enumerate(run.distances, 1))[:: math.ceil(run.rounds / _MOST_POINTS)]
    lines = [
        Line("distance", "bold", points),
        Line("left by chance alone", "model", [(0, floor), (run.rounds, floor)]),
    ]
    title = "The share of peers whose holding would have to change to match the steady state."
    return charts.over_time(title, run.rounds, lines) + _notes(title)


def _payoffs(run: Measurement) -> str:
    if run.scenario.environment is None:
        return _notes(*wording.payoff_notes(run))
    rows: dict[str, tuple[Estimate | None, float | None]] = {
        group.strategy: (group.payoff, group.computed) for group in run.groups
    }
    modelled = run.scenario.start == "steady" and run.unlike is None and not run.scenario.spread
    for strategy in (COMPLIANT, *DEVIANTS):
        if strategy not in rows and modelled:
            rows[strategy] = None, lone_value(run.scenario, strategy, run.rounds)
    values = [0.0, *(computed or 0.0 for _, computed in rows.values())]
    for payoff, _ in rows.values():
        values += (payoff.interval or [payoff.mean]) if payoff else []
    scale = charts.axis(min(values), max(values))
    key = [("bar", "measured"), ("range", "95% interval")]
    body = charts.legend(key + [("mark", "computed")] * modelled)
    for strategy in sorted(rows, key=lambda name: name != COMPLIANT):
        payoff, computed = rows[strategy]
        mean, interval = payoff or (None, None)
        body += _row(
            strategy,
            "" if computed is None else f"computed {computed:z,.2f}",
            wording.estimate(payoff) if payoff else "not in this run",
            charts.whisker(scale, mean, interval, computed),
        )
    unit = "A peer's mean payoff, discounted to the first round, in units of one service's cost."
    return body + _notes(" ".join([unit, *wording.payoff_notes(run)]))


def _trades(run: Measurement) -> str:
    def cell(value: Estimate) -> str:
        return wording.estimate(value, 1).replace(" to ", "\xa0to\xa0")

    return _table(
        ("strategy", "peers", "mean bought", "mean served"),
        ((g.strategy, f"{g.peers:,}", cell(g.bought), cell(g.served)) for g in run.groups),
    )


def _audit(run: Run) -> str:
    if run.audit is None:
        issued, held = run.measurement.scenario.tokens, int(run.measurement.holdings.sum())
        return _figures({"issued": f"{issued:,}", "held": f"{held:,}"}) + _notes(
            "A simulation only counts tokens. The lab audits each signed one in real wallets."
        )
    counts = {name: f"{n:,}" for name, n in run.audit.to_json().items() if isinstance(n, int)}
    if run.audit.clean:
        return _figures(counts) + _notes("No token was duplicated or lost.")
    return _figures(counts) + _fill("alarm", text="Tokens were duplicated or lost.")


def _command(command: str) -> str:
    """A line may break between words, but not after an option's dashes."""
    spans = (f"<code>{escape(word)}</code>" for word in command.split(" "))
    return f"<pre>{' '.join(spans)}</pre>"


def _members(run: Run) -> str:
    peers = run.measurement.scenario.peers
    headings = ["holds" if name == "holding" else name for name in run.peer_columns]
    rows = [[_cell(value) for value in row] for row in islice(run.members(), _MOST_MEMBERS)]
    table = _table(headings, rows)
    more = _notes(f"These are the first {len(rows)} of {peers:,}. peers.csv has them all.")
    return f'<div class="members">{table}</div>{more * (peers > len(rows))}'


def _cell(value: str | float | None) -> str:
    if isinstance(value, float):
        return f"{value:z,.2f}"
    return f"{value:,}" if isinstance(value, int) else "–" if value is None else value


def _faults(run: Run) -> str:
    faults = islice(run.app.faults.items() if run.app else (), _MOST_MEMBERS)
    return "".join(_folded(name, fault, shown=True) for name, fault in faults)


def _logs(run: Run) -> str:
    if run.app is None:
        return ""
    logs = islice(run.app.logs.items(), _MOST_MEMBERS)
    ends = "".join(_folded(name, log[-_END_OF_LOG:] or "(empty)") for name, log in logs)
    return ends + _notes(f"The end of what each peer of {run.app.file} printed. logs/ has more.")


def _folded(name: str, text: str, shown: bool = False) -> str:
    summary = f"<summary><bdi>{escape(name)}</bdi></summary>"
    return f"<details{' open' * shown}>{summary}<pre>{escape(text)}</pre></details>"


def _section(title: str, body: str, half: bool = False) -> str:
    return body and _fill("section", style=' class="half"' * half, title=title, body=body) + "\n"


def _notes(*notes: str) -> str:
    return "".join(f"<p>{escape(note)}</p>" for note in notes)


def _figures(figures: dict[str, str]) -> str:
    pairs = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in figures.items())
    return f"<dl>{''.join(pairs)}</dl>"


def _row(label: str, aside: str, value: str, chart: str) -> str:
    return _fill("row", label=escape(label), aside=escape(aside), value=escape(value), chart=chart)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """`bdi` keeps a right-to-left name from reordering its neighbours."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(
        f"<tr><td><bdi>{escape(name)}</bdi></td>"
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        + "</tr>\n"
        for name, *cells in rows
    )
    return _fill("table", head=head, body=body)


def _fill(template: str, **markup: str) -> str:
    """Values go in as they are, so the caller escapes any text."""
    return Template(_read(f"{template}.html").rstrip()).substitute(markup)


def _read(name: str) -> str:
    return (files("scripnet.lab.reporting") / "templates" / name).read_text(encoding="utf-8")
