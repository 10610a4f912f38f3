"""A result as a notebook shows it. The markup shares the notebook's page, so it sets no styles."""

from collections.abc import Sequence
from html import escape

from scripnet.lab.measuring.result import Run
from scripnet.lab.reporting import page, wording

_MOST_ROWS = 200


def run(finished: Run) -> str:
    """The report is framed, which keeps its styles in. Viewers that drop frames show the rest."""
    measured = finished.measurement
    alarm = " The audit failed." if finished.audit and not finished.audit.clean else ""
    endings = [
        (ending, f"{number:,}", f"{number / measured.matches:.1%}")
        for ending, number in wording.endings(measured)
    ]
    return (
        f"<p>{escape(wording.verdict(measured) + alarm)}</p>"
        + table(("ending", "matches", "share"), endings)
        + '<details><summary>The whole report</summary><iframe sandbox="" title="The report" '
        + f'style="width:100%;height:40em;border:0" srcdoc="{escape(page.render(finished))}">'
        + "</iframe></details>"
    )


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    more = f"<p>The first {_MOST_ROWS} of {len(rows):,} rows.</p>" * (len(rows) > _MOST_ROWS)
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>{more}"
