"""A view as HTML in the report's style. All text is escaped here; the script only swaps parts."""

import math
from collections.abc import Iterable
from functools import cache
from html import escape
from importlib.resources import files
from string import Template

from msgspec.structs import astuple

from scripnet.lab.reporting import charts
from scripnet.lab.reporting.wording import ENDINGS
from scripnet.lab.watching.view import View
from scripnet.node.finding.roll import Member

_UNITS = ((3600, "hours"), (60, "minutes"), (1, "seconds"))


def render(view: View) -> str:
    css = _read("reporting", "report.css") + _read("watching", "live.css")
    return Template(_read("watching", "live.html")).substitute(css=css, parts=parts(view))


def script() -> str:
    return _read("watching", "live.js")


def parts(view: View) -> str:
    sections = (
        ("Efficiency over time", _efficiency(view)),
        ("Why requests fail", _endings(view)),
        ("Who is online", _online(view)),
    )
    return _header(view) + "".join(
        f"<section><h2>{title}</h2>{body}</section>" for title, body in sections
    )


def _header(view: View) -> str:
    reading, charter = view.reading, view.charter
    if reading.efficiency is None:
        verdict = "No request has been reported yet."
    else:
        verdict = f"{reading.efficiency:.1%} of requests ended in trade"
        due = reading.predicted
        verdict += "." if due is None else f", against a predicted {due:.1%}."
    alarm = '<p class="alarm">The broker is not connected, so these figures may be old.</p>'
    alarm = "" if reading.connected else alarm
    if reading.attendance and reading.attendance.is_alarming:
        alarm = f'<p class="alarm">{escape(str(reading.attendance))}</p>'
    setting = (
        f"network\xa0{reading.network[:12]} · supply\xa0{charter.supply:.4g} · "
        f"threshold\xa0{charter.threshold:,}"
    )
    return (
        f'<header><p class="kind">scripnet watch</p><h1>{verdict}</h1>'
        f"{alarm}{_note(setting)}</header>"
    )


def _efficiency(view: View) -> str:
    reading = view.reading
    shares = {
        "measured": reading.efficiency,
        "last minute": reading.recent_efficiency,
        "predicted": reading.predicted,
        "with very many peers": reading.continuum,
    }
    figures = _figures((name, _percent(share)) for name, share in shares.items())
    if reading.efficiency is None:
        return figures + _note("Members opt in to reporting with --report.")
    note = "Members report their own counts."
    if reading.predicted is not None:
        note += (
            f" The prediction is for {reading.peers:,} peers who are all online and ask equally "
            "often, one server a request."
        )
    return figures + _chart(view) + _note(note)


def _chart(view: View) -> str:
    history, span = view.history, view.history[-1].seconds
    size, unit = next((each for each in _UNITS if span >= 5 * each[0]), _UNITS[-1])
    series = (
        ("last minute", "faint", [(point.seconds, point.recent) for point in history]),
        ("so far", "bold", [(point.seconds, point.efficiency) for point in history]),
        ("predicted", "model", [(point.seconds, point.predicted) for point in history]),
    )
    lines = [
        charts.Line(label, style, known)
        for label, style, points in series
        if (known := [(x / size, y) for x, y in points if y is not None])
    ]
    title = "The share of requests that ended in trade"
    chart = charts.over_time(title, max(1, math.ceil(span / size)), lines)
    return chart.replace("<figcaption>round<", f"<figcaption>{unit} of watching<")


def _endings(view: View) -> str:
    totals, body = view.reading.totals, ""
    for place, (ending, number) in enumerate(zip(ENDINGS, astuple(totals), strict=False)):
        share = number / totals.asked if totals.asked else None
        body += (
            f'<div class="row"><div><span>{ending.capitalize()} <small>{number:,}</small></span>'
            f"<span>{_percent(share)}</span></div>"
            f"{charts.share_bar(share or 0, 'bar' if place else 'good')}</div>"
        )
    note = f"{totals.asked - totals.trades:,} of {totals.asked:,} requests ended without a trade."
    if view.ignored:
        note += f" Messages ignored as damaged, forged or past the limit: {view.ignored:,}."
    return body + _note(note)


def _online(view: View) -> str:
    online = view.online
    if not view.reading.connected:
        return _note("This is unknown until the broker is back.")
    figures = (
        ("online", f"{'at least ' * online.full}{online.members:,}"),
        ("witnesses online", f"{online.witnesses:,} of {len(view.charter.witnesses):,}"),
        ("have reported", f"{view.reading.reporting:,}"),
    )
    body = _figures(figures)
    if view.reading.attendance:
        body += _note(str(view.reading.attendance))
    body += f'<ul class="roll">{"".join(map(_member, online.listed))}</ul>'
    if online.members > len(online.listed):
        body += _note(f"These are the first {len(online.listed)} by name.")
    return body


def _member(member: Member) -> str:
    """`bdi` keeps a right-to-left name from reordering its neighbours."""
    services = ", ".join(f"<bdi>{escape(service)}</bdi>" for service in member.services)
    if member.more_services:
        services += f" and {member.more_services} more"
    aside = " · ".join(filter(None, ("witness" * member.witness, services)))
    return f'<li><bdi class="name">{escape(member.name)}</bdi><small>{aside}</small></li>'


def _figures(figures: Iterable[tuple[str, str]]) -> str:
    pairs = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in figures)
    return f"<dl>{''.join(pairs)}</dl>"


def _note(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


@cache
def _read(room: str, name: str) -> str:
    return (files(f"scripnet.lab.{room}") / "templates" / name).read_text(encoding="utf-8")
