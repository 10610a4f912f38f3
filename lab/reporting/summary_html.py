"""Renders a summary as HTML. All text is escaped, here or in `svg_charts.py`."""

from collections.abc import Iterable
from functools import cache
from html import escape
from importlib.resources import files
from string import Template
from typing import assert_never

from scripnet.lab.reporting import summary_blocks, svg_charts
from scripnet.lab.reporting.number_wording import share


def parts(summary: summary_blocks.Summary) -> str:
    """A header, then an element for each section."""
    return (
        f'<header><p class="kind">{escape(summary.kind)}</p><h1>{escape(summary.headline)}</h1>\n'
        f"{_blocks([summary.setting, *summary.opening])}</header>\n"
    ) + "".join(
        f'<section class="{"half" * section.half}"><h2>{escape(section.title)}</h2>\n'
        f"{_blocks(section.blocks)}</section>\n"
        for section in summary.sections
        if section.blocks
    )


def page(template: str, summary: summary_blocks.Summary, more_css: str = "") -> str:
    css = read_template("reporting", "report.css") + more_css
    return Template(template).substitute(kind=escape(summary.kind), css=css, parts=parts(summary))


@cache
def read_template(room: str, name: str) -> str:
    return (files(f"scripnet.lab.{room}") / "templates" / name).read_text(encoding="utf-8")


def block(shown: summary_blocks.Block) -> str:
    match shown:
        case str():
            return f"<p>{escape(shown)}</p>"
        case summary_blocks.PageOnly(inner):
            return block(inner)
        case summary_blocks.Alarm(text):
            return f'<p class="alarm">{escape(text)}</p>'
        case summary_blocks.Figures(rows):
            return "<dl>" + "".join(_figure(*row) for row in rows) + "</dl>"
        case summary_blocks.Totals(counts):
            return block(
                summary_blocks.Figures([(name, f"{n:,}", "") for name, n in counts.items()])
            )
        case summary_blocks.TextTable():
            return _table(shown)
        case summary_blocks.Shares():
            return _shares(shown)
        case summary_blocks.Payoffs():
            return _payoffs(shown)
        case summary_blocks.Histogram():
            return svg_charts.histogram(shown)
        case summary_blocks.Chart():
            return svg_charts.over_time(shown)
        case summary_blocks.NameList(names):
            items = (
                f"<li>{_name(name)}<small>{' · '.join(map(_name, remarks))}</small></li>"
                for name, remarks in names
            )
            return f'<ul class="roll">{"".join(items)}</ul>'
        case summary_blocks.Folded(name, text, is_open):
            label = f"<summary>{_name(name)}</summary>"
            return f"<details{' open' * is_open}>{label}<pre>{escape(text)}</pre></details>"
        case summary_blocks.CommandLine(text):
            # Each word is an element, so that a line never breaks after an option's dashes.
            return f"<pre>{' '.join(f'<code>{escape(w)}</code>' for w in text.split(' '))}</pre>"
        case _:
            assert_never(shown)


def _blocks(shown: Iterable[summary_blocks.Block]) -> str:
    return "\n".join(map(block, shown))


def _name(name: str) -> str:
    """`bdi` keeps a right-to-left name from reordering its neighbours."""
    return f"<bdi>{escape(name)}</bdi>"


def _figure(label: str, value: str, remark: str) -> str:
    below = remark and f"<small>{escape(remark)}</small>"
    return f"<div><dt>{escape(label)}</dt><dd>{escape(value)}{below}</dd></div>"


def _table(table: summary_blocks.TextTable) -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in table.headings)
    body = "".join(
        f"<tr><td>{_name(name)}</td>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>\n"
        for name, *cells in table.rows
    )
    return f'<div class="scroll words-{table.words}"><table><tr>{head}</tr>\n{body}</table></div>'


def _shares(shares: summary_blocks.Shares) -> str:
    total, rows = sum(shares.counts.values()), ""
    for name, number in shares.counts.items():
        bar = svg_charts.share_bar(number / (total or 1), "bar" if rows else "good")
        rows += _row(name.capitalize(), f"{number:,}", share(number, total), bar)
    return rows


def _payoffs(payoffs: summary_blocks.Payoffs) -> str:
    values = [n or 0.0 for p in payoffs.rows for n in (0, p.mean, p.computed, *(p.interval or ()))]
    scale = svg_charts.axis(min(values), max(values))
    key = [("bar", "measured"), ("range", "95% interval")]
    key += [("mark", "computed")] * any(row.computed is not None for row in payoffs.rows)
    return svg_charts.legend(key) + "".join(
        _row(
            row.strategy,
            "" if row.computed is None else f"computed {row.computed:z,.2f}",
            row.text,
            svg_charts.whisker(scale, row.mean, row.interval, row.computed),
        )
        for row in payoffs.rows
    )


def _row(label: str, aside: str, value: str, chart: str) -> str:
    return (
        f'<div class="row"><div><span>{escape(label)} <small>{escape(aside)}</small></span>'
        f"<span>{escape(value)}</span></div>{chart}</div>"
    )
