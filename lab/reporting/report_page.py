"""A run as one HTML page that needs no script, no font and no network."""

from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting import summary_html
from scripnet.lab.reporting.content_of_every_report import summarise


def render(run: Run) -> str:
    return summary_html.page(summary_html.read_template("reporting", "report.html"), summarise(run))
