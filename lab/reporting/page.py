"""A run as one HTML page that needs no script, no font and no network."""

from scripnet.lab.measuring.result import Run
from scripnet.lab.reporting import markup
from scripnet.lab.reporting.sections import summarise


def render(run: Run) -> str:
    return markup.page(markup.read_template("reporting", "report.html"), summarise(run))
