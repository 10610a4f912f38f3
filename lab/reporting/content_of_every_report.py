"""A run as a summary: the one place that decides what the terminal, a report and a notebook say."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from scripnet.lab.measuring.app_requests_over_time import Timed
from scripnet.lab.measuring.counts_beside_prediction import Measurement
from scripnet.lab.measuring.diagnosis import SHORTEST_STALL
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.measuring.latency_and_cpu_load import Timing
from scripnet.lab.measuring.time_to_steady_state import noise
from scripnet.lab.reporting import number_wording, summary_blocks
from scripnet.lab.reporting.baseline_section import beside_baseline
from scripnet.lab.reporting.diagnosis_section import causes
from scripnet.lab.reporting.efficiency_section import MOST_POINTS, efficiency, headline
from scripnet.lab.reporting.number_wording import counted
from scripnet.lab.reporting.strategies_section import by_strategy
from scripnet.lab.reporting.summary_blocks import Block, PageOnly, Section, TextTable
from scripnet.lab.scenario.line_options import QUANTITIES, UNSHAPED
from scripnet.lab.traces.measuring_replay_outcomes import Replayed

ENDINGS = ("traded", "the client had no token", "the server refused")
FAILED = "failed: error, timeout, cancel or missing file"
FEW_MEMBERS = 20  # a terminal lists the members only if there are at most this many
_MOST_MEMBERS = 200
_MOST_BANDS = 16
_END_OF_LOG = 4000  # characters
_NOTABLE_WAITING = 0.05  # from this share on, a terminal tells of the waiting and its causes

_KINDS = {"arrays": "scripnet simulate", "virtual": "scripnet simulate: real nodes, virtual time"}


def summarise(run: Run) -> summary_blocks.Summary:
    measured, app = run.measurement, run.app
    in_rounds = not isinstance(measured, Timed | Replayed)
    noun, plural = ("match", "matches") if in_rounds else ("request", "requests")
    faults = islice(app.faults.items() if app else (), _MOST_MEMBERS)
    stalled = run.stalled is not None
    sections = [
        Section(
            "Peers that failed", [summary_blocks.Folded(*fault, open=True) for fault in faults]
        ),
        *(_causes(run) if stalled else ()),
        Section(
            f"Efficiency: the share of {plural} that ended in trade",
            efficiency(measured, run.stalled),
        ),
        Section(f"How {counted(measured.matches, noun)} ended", _endings(run), half=True),
        _holdings(measured),
        Section("Lines and timing", _timing(run)),
        *([_inequality(measured)] if isinstance(measured, Replayed) else ()),
        *(() if stalled or in_rounds else _causes(run)),
        Section("Distance from the steady state", _convergence(measured) if in_rounds else []),
        by_strategy(measured),
        beside_baseline(run),
        _members(run),
        _audit(run),
        Section("Repeat this run", [summary_blocks.CommandLine(run.command)], half=True),
        Section("Logs", _logs(run), page_only=True),
    ]
    # These two are shown only on the page, since a terminal gets them as an error and a warning.
    alarms = ["The audit failed."] if run.audit and not run.audit.clean else []
    alarms += [run.pace.warning] if run.pace and run.pace.cpu_bound else []
    opening: list[Block] = [PageOnly(summary_blocks.Alarm(text)) for text in alarms]
    kind = _KINDS.get(run.place, "scripnet lab: real nodes")
    return summary_blocks.Summary(kind, _setting(measured), _headline(run), opening, sections)


def length(run: Measurement) -> str:
    if isinstance(run, Timed):
        return f"{round(run.seconds, 1):,g} s"
    if isinstance(run, Replayed):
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
    found = measured.diagnosis if isinstance(measured, Timed) else None
    if isinstance(measured, Replayed):
        found = measured.trace
    if measured.scenario.deviants or run.app:
        full += " or declined"
    calm = run.app and run.timing and run.stalled is None and run.timing.waiting < _NOTABLE_WAITING
    unserved = measured.totals.no_token, measured.totals.refused
    for section in causes(found, *unserved, measured.scenario.peers, full):
        yield section._replace(page_only=bool(calm))


def _setting(run: Measurement) -> str:
    scenario = run.scenario
    facts = [counted(scenario.peers, "peer"), counted(scenario.tokens, "token")]
    facts += [f"threshold {scenario.threshold}"]
    facts += [f"spread {scenario.spread:g}"] * bool(scenario.spread)
    facts += [f"tries {scenario.tries:,}"] * (scenario.tries > 1)
    facts += [f"witnesses {scenario.witnesses}"] * bool(scenario.witnesses)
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
    return [summary_blocks.Shares(counts), *notes, PageOnly(rule)]


def _holdings(run: Measurement) -> Section:
    levels = run.scenario.ceiling + 1
    if run.scenario.spread:  # up to the highest of the peers' own ceilings
        levels = max(held for held, share in enumerate(run.steady_state) if share) + 1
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
        bands.append((f"{levels}+", sum(run.distribution[levels:]), 0.0))
    expected = "steady state" + " if all complied" * bool(run.scenario.deviants)
    modelled = run.prediction_applies or not isinstance(run, Timed)
    shown = summary_blocks.Histogram(bands, expected if modelled else None)
    return Section("Holdings, averaged over the run", [shown], half=True)


def _timing(run: Run) -> list[Block]:
    if (timing := run.timing) is None:
        return []
    times = {
        "a request's duration": timing.duration,
        "a trade's duration": timing.trade_duration,
        "a request's wait for a token": timing.token_wait,
    }
    rows = [(name, *map(number_wording.duration, found)) for name, found in times.items() if found]
    lines, waiting = run.measurement.scenario.lines, number_wording.percent(timing.waiting)
    said = [*lines.describe(), *["no added latency or limit on rates"] * (not lines.slow)]
    said += ["peers always online"] * (lines.uptime == 1)
    return [
        TextTable(("", "median", "95th percentile"), rows),
        *([f"Share of the peers' online time spent waiting: {waiting}."] if run.app else []),
        f"Bytes moved: {timing.bytes:,}.",
        f"Lines: {', '.join(said)}.",
        *[UNSHAPED] * bool(run.app and lines.slow),
        *["Times are on a virtual clock, where computing takes none."] * (run.place == "virtual"),
    ]


def _inequality(run: Replayed) -> Section:
    trace = run.trace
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
        summary_blocks.Curve("distance", "bold", points),
        summary_blocks.Curve("left by chance alone", "model", [(0, floor), (run.rounds, floor)]),
    ]
    title = "The share of peers whose holding would have to change to match the steady state."
    return [summary_blocks.Chart(title, run.rounds, "round", curves), PageOnly(title)]


def _members(run: Run) -> Section:
    peers, first = run.measurement.scenario.peers, ("name", "strategy", "asked", "bought", "share")
    columns = [*dict.fromkeys(first + run.peer_columns)]
    if run.app or run.measurement.accounts.payoff is None:
        columns.remove("payoff")
    members = (dict(zip(run.peer_columns, row, strict=True)) for row in run.members())
    rows = [[_cell(c, member[c]) for c in columns] for member in islice(members, _MOST_MEMBERS)]
    headings = [{"holding": "holds", "share": "got"}.get(name, name) for name in columns]
    more = f"These are the first {len(rows)} of {peers:,}. peers.csv has them all."
    shown: list[Block] = [TextTable(headings, rows, words=2), *[more] * (peers > len(rows))]
    return Section("Members", shown, page_only=not run.app or peers > FEW_MEMBERS)


def _cell(column: str, value: Any) -> str:
    if column in QUANTITIES:
        return QUANTITIES[column].spell(value)
    if column == "share":
        return number_wording.percent(value)
    return value if isinstance(value, str) else number_wording.number(value)


def _audit(run: Run) -> Section:
    measured, audit = run.measurement, run.audit
    said: Block
    if audit:
        counts = {name: n for name, n in audit.to_json().items() if isinstance(n, int)}
        said = "No token was duplicated or lost."
        if not audit.clean:
            said = summary_blocks.Alarm("Tokens were duplicated or lost.")
    else:
        counts = {"issued": measured.scenario.tokens, "held": int(measured.holdings.sum())}
        said = "A simulation only counts tokens. The lab audits each signed one in real wallets."
    shown: list[Block] = [summary_blocks.Totals(counts), PageOnly(said)]
    if audit and audit.unseen:
        shown.append(f"The audit is partial: it missed {counted(len(audit.unseen), 'wallet')}.")
    return Section("Audit", shown, half=True, page_only=audit is None)


def _logs(run: Run) -> list[Block]:
    if run.app is None:
        return []
    logs = islice(run.app.logs.items(), _MOST_MEMBERS)
    ends = (summary_blocks.Folded(name, log[-_END_OF_LOG:] or "(empty)") for name, log in logs)
    return [*ends, f"The end of what each peer of {run.app.file} printed. logs/ has more."]
