"""Renders a summary as HTML with inline SVG charts. All text is escaped."""

import math
from collections.abc import Iterable
from functools import cache
from html import escape
from importlib.resources import files
from string import Template
from typing import NamedTuple, assert_never

from scripnet.lab.report import blocks
from scripnet.lab.report.blocks import Chart, Histogram
from scripnet.lab.report.numbers import share

_MOST_LABELS = 9


class Axis(NamedTuple):
    low: float
    high: float
    ticks: list[float]

    def at(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)


def axis(low: float, high: float, least_step: float = 1e-4) -> Axis:
    """The range widened to round numbers, in about four steps."""
    rough = max((high - low) / 5, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * n for n in (1, 2, 5, 10) if power * n >= rough)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    ticks = [n * step for n in range(first, max(last, first + 1) + 1)]
    return Axis(ticks[0], ticks[-1], ticks)


def share_axis(low: float, high: float) -> Axis:
    """An axis that stays within 0 and 100%, and spans a point even if all values are alike."""
    high = min(max(high, low + 0.01, 0.01), 1)
    return axis(max(min(low, high - 0.01), 0), high)


def over_time(chart: Chart) -> str:
    values = [y for curve in chart.curves for _, y in curve.points]
    up = share_axis(min(values), max(values)) if chart.shares else axis(0, max(values), 0.1)
    ticks = axis(0, chart.length, 1 if isinstance(chart.length, int) else 0.01).ticks
    across = Axis(0, chart.length, [tick for tick in ticks if tick <= chart.length])
    paths = ""
    for curve in chart.curves:
        points = [f"{across.at(x)},{100 - up.at(y):.2f}" for x, y in curve.points]
        paths += f'<polyline class="{curve.style}" points="{points[0]} {" ".join(points)}"/>'
    plot = f'<svg viewBox="0 0 100 100" preserveAspectRatio="none">{paths}</svg>'
    labels = _below((across.at(tick), f"{tick:,.10g}") for tick in across.ticks)
    key = [(curve.style, curve.label) for curve in chart.curves]
    return _chart(chart.title, key, _grid(up, chart.shares) + plot + labels, chart.unit)


def histogram(shown: Histogram) -> str:
    """A bar for each measured share, and a mark across it for the expected one."""
    bands, expected = shown
    up = axis(0, max(max(seen, due) if expected else seen for _, seen, due in bands))
    width, marks = 100 / len(bands), ""
    for place, (label, seen, due) in enumerate(bands):
        left, level = place * width, 100 - up.at(due)
        against = f" against {due:.1%}" if expected else ""
        marks += (
            f'<rect class="bar" x="{left + 0.16 * width:.2f}%" width="{0.68 * width:.2f}%" '
            f'y="{100 - up.at(seen):.2f}%" height="{up.at(seen)}%" rx="2">'
            f"<title>{escape(label)}: {seen:.1%}{against}</title></rect>"
        )
        if expected:
            ends = f'x1="{left + 0.08 * width:.2f}%" x2="{left + 0.92 * width:.2f}%"'
            marks += f'<line class="mark" {ends} y1="{level:.2f}%" y2="{level:.2f}%"/>'
    room = _MOST_LABELS if max(len(band[0]) for band in bands) < 4 else _MOST_LABELS // 2
    named = list(enumerate(bands))[:: -math.ceil(len(bands) / room)]
    labels = _below(((place + 0.5) * width, band[0]) for place, band in named)
    key = [("bar", "measured"), *([("mark", expected)] if expected else [])]
    title = "The share of peers at each holding"
    return _chart(title, key, _grid(up) + marks + labels, "tokens held")


def share_bar(share: float, style: str) -> str:
    return _strip(
        '<rect class="track" y="5" width="100%" height="10" rx="3"/>'
        f'<rect class="{style}" y="5" width="{share:.2%}" height="10" rx="3"/>'
    )


def whisker(
    scale: Axis, mean: float | None, interval: tuple[float, float] | None, computed: float | None
) -> str:
    """A bar from zero to the mean with its interval, and a mark at the computed value."""
    zero = scale.at(0)
    marks = '<rect class="track" y="3" width="100%" height="14" rx="3"/>'
    if mean is not None:
        left, right = sorted((zero, scale.at(mean)))
        marks += f'<rect class="bar" x="{left}%" y="3" width="{right - left:.2f}%" height="14"/>'
    marks += f'<line class="zero" x1="{zero}%" x2="{zero}%" y1="0" y2="20"/>'
    if interval:
        low, high = (min(100, max(0, scale.at(end))) for end in interval)
        marks += f'<line class="range" x1="{low}%" x2="{high}%" y1="10" y2="10"/>'
    if computed is not None:
        place = scale.at(computed)
        marks += f'<line class="mark" x1="{place}%" x2="{place}%" y1="0" y2="20"/>'
    return _strip(marks)


def legend(key: Iterable[tuple[str, str]]) -> str:
    items = "".join(
        f'<span><svg width="20" height="10" aria-hidden="true"><line class="{style}" x1="1" '
        f'x2="19" y1="5" y2="5"/></svg>{escape(label)}</span>'
        for style, label in key
    )
    return f'<div class="legend">{items}</div>'


def _strip(marks: str) -> str:
    return f'<svg class="strip" width="100%" height="20" aria-hidden="true">{marks}</svg>'


def _chart(title: str, key: Iterable[tuple[str, str]], body: str, unit: str) -> str:
    return (
        f'<figure>{legend(key)}<div class="plot"><svg width="100%" height="200" role="img" '
        f'aria-label="{escape(title)}">{body}</svg></div>'
        f"<figcaption>{escape(unit)}</figcaption></figure>"
    )


def _grid(up: Axis, shares: bool = True) -> str:
    levels = ((f"{100 - up.at(tick):.2f}%", tick) for tick in up.ticks)
    return "".join(
        f'<line class="grid" x2="100%" y1="{level}" y2="{level}"/>'
        f'<text x="-8" y="{level}" dy="4" text-anchor="end">'
        f"{f'{100 * tick:g}%' if shares else _short(tick)}</text>"
        for level, tick in levels
    )


def _short(amount: float) -> str:
    """An amount in the few characters that fit beside a chart."""
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if amount >= size:
            return f"{amount / size:g}{letter}"
    return f"{amount:g}"


def _below(labels: Iterable[tuple[float, str]]) -> str:
    return "".join(
        f'<text x="{place:.2f}%" y="100%" dy="18" text-anchor="middle">{escape(label)}</text>'
        for place, label in labels
    )


def parts(summary: blocks.Summary) -> str:
    """A header, then an element for each section."""
    return (
        f'<header><p class="kind">{escape(summary.kind)}</p><h1>{escape(summary.headline)}</h1>\n'
        f"{_blocks([summary.setting, *summary.opening])}</header>\n"
    ) + "".join(
        f'<section class="{"half" if section.half else ""}"><h2>{escape(section.title)}</h2>\n'
        f"{_blocks(section.blocks)}</section>\n"
        for section in summary.sections
        if section.blocks
    )


def page(template: str, summary: blocks.Summary, more_css: str = "") -> str:
    css = read_template("report", "report.css") + more_css
    return Template(template).substitute(kind=escape(summary.kind), css=css, parts=parts(summary))


@cache
def read_template(room: str, name: str) -> str:
    return (files(f"scripnet.lab.{room}") / "templates" / name).read_text(encoding="utf-8")


def block(shown: blocks.Block) -> str:
    match shown:
        case str():
            return f"<p>{escape(shown)}</p>"
        case blocks.PageOnly(inner):
            return block(inner)
        case blocks.Alarm(text):
            return f'<p class="alarm">{escape(text)}</p>'
        case blocks.Figures(rows):
            return "<dl>" + "".join(_figure(*row) for row in rows) + "</dl>"
        case blocks.Totals(counts):
            return block(blocks.Figures([(name, f"{n:,}", "") for name, n in counts.items()]))
        case blocks.TextTable():
            return _table(shown)
        case blocks.Shares():
            return _shares(shown)
        case blocks.Payoffs():
            return _payoffs(shown)
        case blocks.Histogram():
            return histogram(shown)
        case blocks.Chart():
            return over_time(shown)
        case blocks.NameList(names):
            items = (
                f"<li>{_name(name)}<small>{' · '.join(map(_name, remarks))}</small></li>"
                for name, remarks in names
            )
            return f'<ul class="roll">{"".join(items)}</ul>'
        case blocks.Folded(name, text, is_open):
            label = f"<summary>{_name(name)}</summary>"
            return (
                f"<details{' open' if is_open else ''}>{label}<pre>{escape(text)}</pre></details>"
            )
        case blocks.CommandLine(text):
            # Each word is an element, so that a line never breaks after an option's dashes.
            return f"<pre>{' '.join(f'<code>{escape(w)}</code>' for w in text.split(' '))}</pre>"
        case _:
            assert_never(shown)


def _blocks(shown: Iterable[blocks.Block]) -> str:
    return "\n".join(map(block, shown))


def _name(name: str) -> str:
    """`bdi` keeps a right-to-left name from reordering its neighbours."""
    return f"<bdi>{escape(name)}</bdi>"


def _figure(label: str, value: str, remark: str) -> str:
    below = remark and f"<small>{escape(remark)}</small>"
    return f"<div><dt>{escape(label)}</dt><dd>{escape(value)}{below}</dd></div>"


def _table(table: blocks.TextTable) -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in table.headings)
    body = "".join(
        f"<tr><td>{_name(name)}</td>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>\n"
        for name, *cells in table.rows
    )
    return f'<div class="scroll words-{table.words}"><table><tr>{head}</tr>\n{body}</table></div>'


def _shares(shares: blocks.Shares) -> str:
    total, rows = sum(shares.counts.values()), ""
    for name, number in shares.counts.items():
        bar = share_bar(number / (total or 1), "bar" if rows else "good")
        rows += _row(name.capitalize(), f"{number:,}", share(number, total), bar)
    return rows


def _payoffs(payoffs: blocks.Payoffs) -> str:
    values = [n or 0.0 for p in payoffs.rows for n in (0, p.mean, p.computed, *(p.interval or ()))]
    scale = axis(min(values), max(values))
    key = [("bar", "measured"), ("range", "95% interval")]
    if any(row.computed is not None for row in payoffs.rows):
        key.append(("mark", "computed"))
    return legend(key) + "".join(
        _row(
            row.strategy,
            "" if row.computed is None else f"computed {row.computed:z,.2f}",
            row.text,
            whisker(scale, row.mean, row.interval, row.computed),
        )
        for row in payoffs.rows
    )


def _row(label: str, aside: str, value: str, chart: str) -> str:
    return (
        f'<div class="row"><div><span>{escape(label)} <small>{escape(aside)}</small></span>'
        f"<span>{escape(value)}</span></div>{chart}</div>"
    )
