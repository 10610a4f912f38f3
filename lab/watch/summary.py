"""A watched network as a snapshot, a summary and the live page."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import astuple

from scripnet.lab.report import blocks, html
from scripnet.lab.report.blocks import Alarm, Block, Figures, PageOnly, Section
from scripnet.lab.report.diagnosis import causes
from scripnet.lab.report.numbers import counted, percent, share
from scripnet.lab.report.summary import ENDINGS, FAILED, FEW_MEMBERS, cut_short
from scripnet.lab.watch.advice import holdings, verdict, what_to_do
from scripnet.lab.watch.reading import Reading
from scripnet.node.discovery.observer import OnlineMembers
from scripnet.protocol.charter import Charter

POINTS = 300

_UNITS = ((3600, "hours"), (60, "minutes"), (1, "seconds"))


class TimelinePoint(NamedTuple):
    seconds: float  # since watching began
    efficiency: float | None
    recent: float | None
    predicted: float | None


@dataclass(frozen=True)
class Snapshot:
    charter: Charter
    reading: Reading
    online: OnlineMembers
    history: tuple[TimelinePoint, ...]
    ignored: int  # how many counters and presence messages were ignored


class Timeline:
    """The whole watch in a bounded number of points, which grow further apart."""

    def __init__(self) -> None:
        self._points: list[TimelinePoint] = []
        self._gap = 1.0

    def add(self, seconds: float, reading: Reading) -> tuple[TimelinePoint, ...]:
        """Gives the points so far, which always end with this one."""
        point = TimelinePoint(
            seconds, reading.efficiency, reading.recent_efficiency, reading.predicted
        )
        if len(self._points) >= POINTS:
            self._points, self._gap = self._points[::2], 2 * self._gap
        points = (*self._points, point)
        if not self._points or seconds - self._points[-1].seconds >= self._gap:
            self._points.append(point)
        return points


def summarise(reading: Reading, snapshot: Snapshot | None = None) -> blocks.Summary:
    totals = reading.totals
    setting = "No member has reported. Members opt in with `scripnet run --report`."
    if reading.reporting:
        reporting = counted(reading.reporting, "member")
        setting = f"{counted(totals.asked, 'request')}, reported by {reporting}."
    headline = "No request has been reported yet."
    if totals.asked:
        headline = f"{percent(reading.efficiency)} of requests ended in trade."
    if waiting := reading.waiting.total:
        headline += f" Still waiting, and counted as not served: {waiting:,}."
    if reading.stalled is not None:
        headline = f"{stall(reading.stalled)} {headline}"
    opening: list[Block] = []
    if snapshot:
        protocol = f"supply {snapshot.charter.supply:.4g}, threshold {snapshot.charter.threshold:,}"
        opening.append(f"Network {reading.network[:12]}, {protocol}.")
    if not reading.connected:
        opening.append(Alarm("The broker is not connected, so these figures may be old."))
    if reading.attendance and reading.attendance.is_alarming:
        opening.append(PageOnly(Alarm(str(reading.attendance))))
    if reading.health and reading.connected and not reading.advice:
        opening.append(verdict(reading.health))
    if snapshot:
        opening += [Alarm(it.finding) for it in reading.advice]
    if ignored := snapshot.ignored if snapshot else reading.ignored:
        opening.append(f"Ignored {counted(ignored, 'message')}: damaged, forged or past the limit.")
    endings = blocks.Shares(dict(zip((*ENDINGS, FAILED), astuple(totals), strict=True)))
    unserved = totals.no_token, totals.refused
    why = causes(reading.diagnosis, *unserved, reading.reporting, "sat full or declined")
    stuck = reading.stalled is not None or reading.waiting.total
    health, page = reading.health, snapshot is not None
    sections = [
        what_to_do(reading.advice, page),
        *([holdings(health, reading.why_unwitnessed or "", time.time(), page)] if health else ()),
        *(why if stuck else ()),
        Section(
            "Efficiency: the share of requests that ended in trade", _efficiency(reading, snapshot)
        ),
        Section(
            "How they ended",
            [endings, *_waiting(reading), cut_short(reading.cut_short, "a member's stop")],
            page_only=not (totals.asked or reading.cut_short),
        ),
        Section("Members", _members(reading), page_only=len(reading.members) > FEW_MEMBERS),
        Section("Witnesses", _witnesses(reading)),
        Section("Who is online", _online(snapshot) if snapshot else []),
    ]
    return blocks.Summary("scripnet watch", setting, headline, opening, sections)


def stall(since: float) -> str:
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(since))
    return f"Trade has stalled since {when}, while requests go on waiting or being turned away."


def _waiting(reading: Reading) -> list[Block]:
    if not (waiting := reading.waiting).total:
        return []
    return [
        f"Of these, {waiting.no_token:,} still wait for a token, {waiting.refused:,} for a server "
        f"that has declined, and {waiting.failed:,} for any provider at all."
    ]


def _efficiency(reading: Reading, snapshot: Snapshot | None) -> list[Block]:
    conditions = reading.conditions
    tries, differ = conditions.tries, conditions.departures
    basis = "for very many peers" if differ else f"exact, for {counted(reading.peers, 'peer')}"
    known = reading.predicted is not None
    figures = [("measured", reading.efficiency, "self-reported")]
    if snapshot:
        figures.append(("last minute", reading.recent_efficiency, ""))
    figures.append(("predicted", reading.predicted, basis if known else ""))
    if not differ:  # or else the prediction is itself the one for very many peers
        figures.append(("continuum", reading.continuum, "the limit for very many peers"))
    if known and not differ:
        tries = min(tries, reading.peers - 1)
    asks = f"up to {tries:,} servers" if tries > 1 else "one server"
    keep = "All keep the charter's threshold."
    if differ.keys() == {"spread"}:
        keep = f"Their ratios have a spread of {conditions.spread:g}, and each keeps its own "
        keep += "best threshold."
    elif differ:
        keep = f"With {conditions.words}, each keeps its own best threshold."
    if conditions.free_service:
        keep += " Members do not count free service, so no figure here includes it."
    often = "unequally" if conditions.unequal_demand else "equally often"
    return [
        Figures([(name, percent(value), remark) for name, value, remark in figures]),
        *([_chart(snapshot)] if snapshot and reading.totals.asked else []),
        f"The prediction assumes that peers are all online and ask {often}, "
        f"{asks} a request. {keep}",
    ]


def _chart(snapshot: Snapshot) -> blocks.Chart:
    history, span = snapshot.history, snapshot.history[-1].seconds
    size, unit = next((each for each in _UNITS if span >= 5 * each[0]), _UNITS[-1])
    series = (
        ("last minute", "faint", [(point.seconds, point.recent) for point in history]),
        ("so far", "bold", [(point.seconds, point.efficiency) for point in history]),
        ("predicted", "model", [(point.seconds, point.predicted) for point in history]),
    )
    curves = [
        blocks.Curve(label, style, known)
        for label, style, points in series
        if (known := [(x / size, y) for x, y in points if y is not None])
    ]
    length = max(1, math.ceil(span / size))
    return blocks.Chart("Efficiency over time", length, f"{unit} of watching", curves)


def _members(reading: Reading) -> list[Block]:
    headings = ["name", "asked", "got", "traded", "no token", "refused", "failed", "cut short"]
    if reading.waiting.total:
        headings.append("waiting")
    rows = []
    for member in reading.members:
        counts = *astuple(member.tally), member.cut_short, member.waiting.total
        got = share(member.tally.trades, member.tally.asked)
        row = [member.name, f"{member.tally.asked:,}", got, *(f"{n:,}" for n in counts)]
        rows.append(row[: len(headings)])
    more = _more(len(rows), reading.reporting)
    return [blocks.TextTable(headings, rows), *more] if rows else []


def _more(listed: int, members: int) -> list[str]:
    return [f"These are the first {listed} by name."] if members > listed else []


def _witnesses(reading: Reading) -> list[Block]:
    if (found := reading.attendance) is None:
        return ["Which witnesses are away is not known: that takes a broker, and a few seconds."]
    exact = "Only the register in the network's folder tells exactly which tokens there are."
    return [str(found), exact] if found.estimated and found.is_alarming else [str(found)]


def _online(snapshot: Snapshot) -> list[Block]:
    online = snapshot.online
    if not snapshot.reading.connected:
        return ["This is unknown until the broker is back."]
    figures = (
        ("online", f"at least {online.members:,}" if online.full else f"{online.members:,}", ""),
        ("witnesses online", f"{online.witnesses:,} of {len(snapshot.charter.witnesses):,}", ""),
    )
    names = []
    for member in online.listed:
        roles = ["witness", *member.services] if member.witness else [*member.services]
        if member.more_services:
            roles.append(f"{member.more_services} more")
        names.append((member.name, roles))
    return [Figures(figures), blocks.NameList(names), *_more(len(names), online.members)]


def render(snapshot: Snapshot) -> str:
    template, css = (html.read_template("watch", name) for name in ("live.html", "live.css"))
    return html.page(template, summarise(snapshot.reading, snapshot), css)


def parts(snapshot: Snapshot) -> str:
    return html.parts(summarise(snapshot.reading, snapshot))


def script() -> str:
    return html.read_template("watch", "live.js")
