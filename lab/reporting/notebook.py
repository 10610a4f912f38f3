"""A result as a notebook shows it. The markup shares the notebook's page, so it sets no styles."""

from collections.abc import Sequence
from html import escape

from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting import report_page, summary_html
from scripnet.lab.reporting.content_of_every_report import summarise
from scripnet.lab.reporting.number_wording import share_rows
from scripnet.lab.reporting.summary_blocks import Shares, TextTable

_MOST_ROWS = 200


def run(finished: Run) -> str:
    """A summary, and the whole report in an iframe, which keeps its styles out of the notebook.

    A viewer that drops iframes still shows the summary.
    """
    summary = summarise(finished)
    (endings,) = (b for each in summary.sections for b in each.blocks if isinstance(b, Shares))
    return (
        "".join(map(summary_html.block, [summary.headline, summary.setting, *summary.opening]))
        + table(("ending", "number", "share"), share_rows(endings.counts))
        + '<details><summary>The whole report</summary><iframe sandbox="" title="The report" '
        + 'style="width:100%;height:40em;border:0" '
        + f'srcdoc="{escape(report_page.render(finished))}">'
        + "</iframe></details>"
    )


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    more = f"<p>The first {_MOST_ROWS} of {len(rows):,} rows.</p>" * (len(rows) > _MOST_ROWS)
    return summary_html.block(TextTable(headings, rows[:_MOST_ROWS])) + more
