"""A run as a summary: the one place that decides what the terminal, a report and a notebook say."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from scripnet.designer.model.environment import DEPARTURES
from scripnet.lab.measures.baseline import Baseline, compare, of_baseline, sentence
from scripnet.lab.measures.counts import Measurement
from scripnet.lab.measures.diagnosis import SHORTEST_STALL, Departure
from scripnet.lab.measures.payoffs import lone_value
from scripnet.lab.measures.prediction import noise
from scripnet.lab.measures.readings import Spread
from scripnet.lab.measures.run import Run
from scripnet.lab.measures.table import OTHER, REPORT, TIMING, measures
from scripnet.lab.measures.timing import Timing
from scripnet.lab.report import blocks, charts, numbers
from scripnet.lab.report.blocks import Alarm, Block, PageOnly, Payoff, Payoffs, Section, TextTable
from scripnet.lab.report.diagnosis import causes
from scripnet.lab.report.efficiency import MOST_POINTS, efficiency, headline, not_acted_out
from scripnet.lab.report.numbers import counted, estimate, number, percent
from scripnet.lab.scenario.lines import QUANTITIES, UNSHAPED
from scripnet.lab.scenario.strategies import COMPLIANT, DEVIANTS, NEVER

HEADINGS = ("strategy", "got", "in baseline", "work", "in baseline", "gain")
LEGEND = (
    "Got is the share of a group's requests served. Work is the services done for each one got."
)
GAIN = "Gain is what tokens added for one peer over the run, in units of one service's cost."

_TITLE = "With tokens, and in a baseline where they never bind"
_NOISE = "Noise is judged at 95% over this run's peers. A sweep with --seeds judges it over runs."

_MOST_CHOICES = 5

ENDINGS = ("traded", "the client had no token", "the server refused")
FAILED = "failed: error, timeout, cancel or missing file"
FEW_MEMBERS = 20  # a terminal lists the members only if there are at most this many
_MOST_MEMBERS = 200
_MOST_BANDS = 16
_RARE = 1e-5  # a holding's share of the peers
_END_OF_LOG = 4000  # characters
_NOTABLE_WAITING = 0.05  # from this share on, a terminal tells of the waiting and its causes

_KINDS = {"arrays": "scripnet simulate", "virtual": "scripnet simulate: real nodes, virtual time"}


def beside_baseline(run: Run) -> Section:
    if run.baseline is None:
        return Section(_TITLE, [])
    if failure := run.baseline.failure:
        return Section(_TITLE, [Alarm(f"There is no baseline to compare with: {failure}")])
    groups = compare(run.measurement, run.baseline)
    rows = [
        [g.name, percent(g.tokens.share), percent(g.baseline.share)]
        + [number(g.tokens.work), number(g.baseline.work)]
        + ([estimate(g.gain, 1)] if g.gain else [])
        for g in groups
    ]
    shown: list[Block] = [
        sentence([(group.name, group.verdict) for group in groups]),
        _trades(run.measurement, run.baseline),
        TextTable((_grouping(run.measurement), *HEADINGS[1 : len(rows[0])]), rows),
        LEGEND,
    ]
    if groups[0].gain:
        shown.append(GAIN)
    return Section(_TITLE, [*shown, _NOISE, *_side_by_side(run)])


def _side_by_side(run: Run) -> list[Block]:
    if not (free := run.sound_baseline):
        return []
    ours, theirs = _figures(run), _figures(free)
    rows = [(name, ours.get(name, "-"), theirs.get(name, "-")) for name in ours | theirs]
    table = TextTable(("", "with tokens", "in baseline"), rows)
    return [PageOnly(table), charts.trades(run.measurement, free.measurement)]


def _figures(run: Run) -> dict[str, str]:
    measured = run.measurement
    counts = {"requests": measured.matches, **dict(zip(ENDINGS, measured.totals, strict=False))}
    found = {name: f"{count:,}" for name, count in counts.items()}
    found |= {"failed": f"{measured.totals.failed:,}", "efficiency": percent(measured.efficiency)}
    if timing := run.timing:
        found["bytes moved"] = f"{timing.bytes:,}"
        if run.app:
            found["time spent waiting"] = percent(timing.waiting)
        if took := timing.trade_duration:
            found["a trade's median duration"] = numbers.duration(took.median)
            found["its 95th percentile"] = numbers.duration(took.p95)
    return found


def _recorded(run: Run) -> list[Block]:
    """A row for each of the app's own measures, and with several groups one for each of them."""
    free = run.sound_baseline
    sides = [_spreads(side) for side in (run, free) if side]
    keys = sorted(dict.fromkeys(key for side in sides for key in side), key=lambda key: key[0])
    if not keys:
        return []
    rows = [
        [f"{name} ({group})" if group else name]
        + [
            _figure(side.get((name, group)), figure)
            for figure in Spread._fields
            for side in (sides[:1] if figure == "values" else sides)
        ]
        for name, group in keys[:_MOST_MEMBERS]
    ]
    beside = ["in baseline"] if free else []
    headings = ["measure", "values", "median", *beside, "p95", *beside]
    said = "p95 is the 95th percentile. With --out, measures.csv has every value."
    if len(keys) > len(rows):
        said += f" These are the first {len(rows)} rows of {len(keys):,}."
    return [TextTable(headings, rows), said]


def _spreads(run: Run) -> dict[tuple[str, str], Spread]:
    found = {}
    for name, recorded in run.recorded.items():
        found[name, ""] = recorded.overall
        if len(run.scenario.groups) > 1:
            found |= {(name, group): spread for group, spread in recorded.groups.items()}
    return found


def _figure(spread: Spread | None, name: str) -> str:
    return "-" if spread is None else numbers.significant(getattr(spread, name))


def _trades(paid: Measurement, baseline: Baseline) -> str:
    made = f"The run made {counted(paid.trades, 'trade')}"
    if (share := of_baseline(paid, baseline)) is None:
        return f"{made}, and the baseline made none."
    return f"{made}, which is {percent(share)} of the baseline's {baseline.measurement.trades:,}."


def _grouping(run: Measurement) -> str:
    return "group" if run.scenario.traits else "strategy"


def by_strategy(run: Measurement) -> Section:
    by = _grouping(run)
    rows = [
        [g.name, f"{g.peers:,}", f"{g.asked:,}", percent(g.share)]
        + [estimate(trades, 1) for trades in (g.bought, g.served)]
        for g in run.groups
    ]
    intervals = any(g.bought.interval or g.served.interval for g in run.groups)
    shown: list[Block] = [
        TextTable((by, "peers", "asked", "got", "mean bought", "mean served"), rows),
        "Got is the share of a group's requests that ended in trade. Means are for one peer"
        + (", with 95% intervals over this run's peers." if intervals else "."),
    ]
    if intervals:
        shown.append(
            "They leave out luck that a whole group shares, so a large group's are too narrow. "
            "A sweep with --seeds measures the noise between runs."
        )
    shown += [f"{name}: {it.written}." for name, it in run.scenario.traits.items() if it.written]
    page_only = not (run.scenario.mix or run.workload == "app")
    if run.workload != "rounds":
        return Section(f"Trades by {by}", shown, page_only=page_only)
    return Section(f"Payoff by {by}", shown + _payoffs(run), page_only=page_only)


def _payoffs(run: Measurement) -> list[Block]:
    scenario = run.scenario
    if scenario.environment is None:
        return ["Payoffs need a benefit and a discount: give -r and --beta."]
    rows = {
        g.name: Payoff(g.name, estimate(g.payoff), *g.payoff, g.computed)
        for g in run.groups
        if g.payoff
    }
    for name in (COMPLIANT, *DEVIANTS):
        if name not in rows and (value := lone_value(scenario, name, run.rounds)) is not None:
            rows[name] = Payoff(name, "not in this run", None, None, value)
    shown: list[Block] = [
        Payoffs(sorted(rows.values(), key=lambda row: row.strategy != COMPLIANT)),
        "A peer's mean payoff, discounted to the first round, in units of one service's cost.",
    ]
    if (left := scenario.environment.beta**run.rounds) > 0.01:
        shown.append(
            f"Rounds after the last would carry {left:.0%} of the weight. Tokens left over count "
            "for nothing, which flatters peers that do not serve."
        )
    if any(row.computed is not None for row in rows.values()):
        shown.append(
            "Computed is what the Bellman equations give one such peer among very many compliant "
            "ones. A small network, or one where many deviate, departs from it."
        )
    if run.learned:
        common = sorted(run.learned.items(), key=lambda choice: -choice[1])[:_MOST_CHOICES]
        total = sum(run.learned.values())
        choices = ", ".join(
            f"{'never serve' if threshold == NEVER else threshold} ({peers / total:.1%})"
            for threshold, peers in common
        )
        shown.append(f"The best-responding peers' commonest final thresholds: {choices}.")
    return shown


def summarise(run: Run) -> blocks.Summary:
    measured, app = run.measurement, run.app
    in_rounds = measured.workload == "rounds"
    noun, plural = ("match", "matches") if in_rounds else ("request", "requests")
    faults = islice(app.faults.items() if app else (), _MOST_MEMBERS)
    stalled = run.stalled is not None
    sections = [
        Section("Peers that failed", [blocks.Folded(*fault, open=True) for fault in faults]),
        *(_causes(run) if stalled else ()),
        Section(
            f"Efficiency: the share of {plural} that ended in trade",
            efficiency(measured, run.stalled) + not_acted_out(measured.scenario),
        ),
        Section(f"How {counted(measured.matches, noun)} ended", _endings(run), half=True),
        _holdings(measured),
        Section("Holdings over time", charts.holdings(measured)),
        Section("Supply among the peers online", charts.online_supply(measured)),
        Section(TIMING, _timing(run)),
        Section("Durations", charts.durations(run)),
        Section("What the app recorded", _recorded(run)),
        Section(OTHER, _measures(run, OTHER)),
        *([_inequality(measured.trace)] if measured.trace else ()),
        *(() if stalled or in_rounds else _causes(run)),
        Section("Distance from the steady state", _convergence(measured) if in_rounds else []),
        by_strategy(measured),
        beside_baseline(run),
        _members(run),
        _audit(run),
        Section("Repeat this run", [blocks.CommandLine(run.command)], half=True),
        Section("Logs", _logs(run), page_only=True),
    ]
    # These are shown only on the page, since a terminal gets them as an error or a warning.
    alarms = ["The audit failed."] if run.audit and not run.audit.clean else []
    alarms += filter(None, [run.scenario.witness_warning])
    alarms += [run.pace.warning] if run.pace and run.pace.cpu_bound else []
    alarms += [text[0].upper() + text[1:] for text in (*run.warnings, *run.left_out)]
    opening: list[Block] = [PageOnly(blocks.Alarm(text)) for text in alarms]
    kind = _KINDS.get(run.place, "scripnet lab: real nodes")
    return blocks.Summary(kind, _setting(measured), _headline(run), opening, sections)


def length(run: Measurement) -> str:
    if run.workload == "app":
        return f"{round(run.seconds, 1):,g} s"
    if run.workload == "trace":
        return f"a trace of {counted(run.matches, 'request')}"
    return counted(run.rounds, "round")


def cut_short(number: int, by: str) -> str:
    return f"Requests cut short by {by}, which are in no other count: {number:,}."


def _headline(run: Run) -> str:
    """The efficiency, after a stall and with whatever else would make it mislead."""
    said, timing = [headline(run.measurement)], run.timing
    if timing and timing.stalled is not None:
        if run.measurement.trades:
            when = f"Trade stalled at second {round(timing.stalled, 1):,g}"
        else:
            when = "Trade stalled from the start"
        said.insert(0, f"{when}, while requests went on waiting or being turned away.")
    if timing and timing.waiting >= _NOTABLE_WAITING:
        said.append(f"Peers spent {timing.waiting:.0%} of their time waiting.")
    if timing and run.app and timing.stalled is None:
        said += _signs_of_a_standstill(run.measurement, timing, run.app.seconds)
    return " ".join(said)


def _signs_of_a_standstill(run: Measurement, timing: Timing, seconds: float) -> Iterator[str]:
    """An app can also hang on a request that seems to get on, or not ask while it has no token."""
    usual = timing.trade_duration.p95 if timing.trade_duration else 0.0
    if (age := timing.cut_short_age or 0) > min(seconds / 4, max(SHORTEST_STALL, 3 * usual)):
        yield f"{timing.cut_short:,} more had not ended, after up to {age:,.1f} s."
    last = max((number for number, it in enumerate(run.by_round, 1) if it.trades), default=0)
    if (dry := int(np.count_nonzero(run.holdings == 0))) and 0 < last < run.rounds / 2:
        yield (
            f"There was no trade after second {math.ceil(seconds * last / run.rounds):,}, and "
            f"{dry:,} of {run.scenario.peers:,} peers were left with no token."
        )


def _causes(run: Run) -> Iterator[Section]:
    measured, full = run.measurement, "sat full"
    if measured.scenario.deviants or run.app:
        full += " or declined"
    calm = run.app and run.timing and run.stalled is None and run.timing.waiting < _NOTABLE_WAITING
    unserved = measured.totals.no_token, measured.totals.refused
    for section in causes(measured.diagnosis, *unserved, measured.scenario.peers, full):
        yield section._replace(page_only=bool(calm))


def _setting(run: Measurement) -> str:
    scenario = run.scenario
    facts = [counted(scenario.peers, "peer"), counted(scenario.tokens, "token")]
    facts.append(f"threshold {scenario.threshold}")
    facts += (f"{DEPARTURES[n].words} {v:g}" for n, v in scenario.conditions.departures.items())
    if scenario.tries > 1:
        facts.append(f"tries {scenario.tries:,}")
    if scenario.witnesses:
        facts.append(f"witnesses {scenario.witnesses}")
    return f"{', '.join(facts + scenario.lines.describe())}; {length(run)}, seed {scenario.seed}."


def _endings(run: Run) -> list[Block]:
    """How many requests ended in each way. Hoarding is listed only where it happened."""
    totals, away = run.measurement.totals, run.measurement.absences
    counts = dict(zip(ENDINGS, totals, strict=False))
    notes: list[Block] = []
    if away:
        counts["the server was away"] = away.no_server
        counts["too many witnesses were away"] = away.no_witnesses
        counts["other technical failure"] = totals.failed - away.no_server - away.no_witnesses
        asked, failed = away.between_online, away.failed_between_online
        notes += [
            f"Of {counted(asked, 'request')} between online peers, {failed:,} failed for a "
            f"technical reason ({failed / max(asked, 1):.1%}).",
            f"Not asked because the client was away, and in no other count: {away.client_away:,}.",
        ]
    else:
        counts[FAILED if run.app else "technical failure"] = totals.failed
    if totals.hoarded:
        counts["the client was hoarding"] = totals.hoarded
    if run.timing and (run.app or run.timing.cut_short):
        notes.append(cut_short(run.timing.cut_short, "the end of the run"))
    rule = "A client with no token is counted so, whatever its server would have done."
    if run.app:
        rule = "A request that times out, is cancelled or waits at the end counts by what it lacks."
    return [blocks.Shares(counts), *notes, PageOnly(rule)]


def _holdings(run: Measurement) -> Section:
    levels = run.scenario.ceiling + 1
    if run.scenario.own_thresholds:  # up to the highest of the peers' own ceilings
        rare = _RARE if run.scenario.draws_demand else 0  # busy clients never near theirs
        levels = max(held for held, share in enumerate(run.steady_state) if share > rare) + 1
    step = math.ceil(levels / _MOST_BANDS)
    ranges = [(first, min(first + step, levels)) for first in range(0, levels, step)]
    bands = [
        (
            f"{first}" if end == first + 1 else f"{first}-{end - 1}",
            sum(run.distribution[first:end]),
            sum(run.steady_state[first:end]),
        )
        for first, end in ranges
    ]
    if len(run.distribution) > levels:
        bands.append(
            (f"{levels}+", sum(run.distribution[levels:]), sum(run.steady_state[levels:], 0.0))
        )
    expected = "steady state if all complied" if run.scenario.deviants else "steady state"
    modelled = run.prediction_applies or run.workload != "app"
    shown = blocks.Histogram(bands, expected if modelled else None)
    return Section("Holdings, averaged over the run", [shown], half=True)


def _timing(run: Run) -> list[Block]:
    if (timing := run.timing) is None:
        return []
    times = {
        "a request's duration": timing.duration,
        "a trade's duration": timing.trade_duration,
        "a request's wait for a token": timing.token_wait,
    }
    rows = [(name, *map(numbers.duration, found)) for name, found in times.items() if found]
    lines = run.scenario.lines
    said = lines.describe()
    if any(own.lines for own in run.scenario.traits.values()):
        said.append("some groups have their own")
    if not run.scenario.shaped:
        said.append("no added latency or limit on rates")
    if not run.scenario.schedule.changes:
        said.append("peers always online")
    shown: list[Block] = [TextTable(("", "median", "95th percentile"), rows)]
    shown += [*_measures(run, TIMING), f"Lines: {', '.join(said)}."]
    if run.app and run.scenario.shaped:
        shown.append(UNSHAPED)
    if run.place == "virtual":
        shown.append("Times are on a virtual clock, where computing takes none.")
    return shown


def _measures(run: Run, section: str) -> list[Block]:
    """A line for each row of the table of measures that belongs in this section."""
    return [
        f"{measure.label or measure.name}: {(measure.spell or number)(value)}."
        for measure in measures(REPORT, run)
        if measure.section == section and (value := measure.read(run)) is not None
    ]


def _inequality(trace: Departure) -> Section:
    sides = [
        (side, f"{it.top_tenth:.1%}", f"{it.gini:.2f}", f"{it.never:,}")
        for side, it in (("asking", trace.asking), ("being asked", trace.serving))
    ]
    headings = "", "share of the busiest tenth", "Gini", "peers that never"
    return Section("How unequal the peers are", [TextTable(headings, sides)])


def _convergence(run: Measurement) -> list[Block]:
    if run.prediction_applies:
        return []
    floor = noise(run.scenario.peers, np.array(run.steady_state))
    points = list(enumerate(run.distances, 1))[:: math.ceil(run.rounds / MOST_POINTS)]
    curves = [
        blocks.Curve("distance", "bold", points),
        blocks.Curve("left by chance alone", "model", [(0, floor), (run.rounds, floor)]),
    ]
    title = "The share of peers whose holding would have to change to match the steady state."
    return [blocks.Chart(title, run.rounds, "round", curves), PageOnly(title)]


def _members(run: Run) -> Section:
    peers, group = run.scenario.peers, ("group",) if run.scenario.traits else ()
    first = ("name", *group, "strategy", "asked", "bought", "share")
    columns = [*dict.fromkeys(first + run.peer_columns)]
    if run.app or run.measurement.accounts.payoff is None:
        columns.remove("payoff")
    members = (dict(zip(run.peer_columns, row, strict=True)) for row in run.members())
    rows = [[_cell(c, member[c]) for c in columns] for member in islice(members, _MOST_MEMBERS)]
    headings = [{"holding": "holds", "share": "got"}.get(name, name) for name in columns]
    shown: list[Block] = [TextTable(headings, rows, words=first.index("asked"))]
    if peers > len(rows):
        shown.append(f"These are the first {len(rows)} of {peers:,}. peers.csv has them all.")
    return Section("Members", shown, page_only=not run.app or peers > FEW_MEMBERS)


def _cell(column: str, value: Any) -> str:
    if column in QUANTITIES and value is not None:
        return QUANTITIES[column].spell(value)
    if column == "share":
        return numbers.percent(value)
    return value if isinstance(value, str) else numbers.number(value)


def _audit(run: Run) -> Section:
    measured, audit = run.measurement, run.audit
    said: Block
    if audit:
        counts = {name: n for name, n in audit.to_json().items() if isinstance(n, int)}
        said = "No token was duplicated or lost."
        if not audit.clean:
            said = blocks.Alarm("Tokens were duplicated or lost.")
    else:
        counts = {"issued": measured.scenario.tokens, "held": int(measured.holdings.sum())}
        said = "A simulation only counts tokens. The lab audits each signed one in real wallets."
    shown: list[Block] = [blocks.Totals(counts), PageOnly(said)]
    if audit and audit.unseen:
        shown.append(f"The audit is partial: it missed {counted(len(audit.unseen), 'wallet')}.")
    return Section("Audit", shown, half=True, page_only=audit is None)


def _logs(run: Run) -> list[Block]:
    if run.app is None:
        return []
    logs = islice(run.app.logs.items(), _MOST_MEMBERS)
    ends = (blocks.Folded(name, log[-_END_OF_LOG:] or "(empty)") for name, log in logs)
    return [*ends, f"The end of what each peer of {run.app.file} printed. logs/ has more."]
