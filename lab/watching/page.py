"""A view as HTML in the report's style. The script only swaps the parts that have changed."""

from scripnet.lab.reporting import summary_html
from scripnet.lab.watching.sections import summarise
from scripnet.lab.watching.snapshot import Snapshot


def render(view: Snapshot) -> str:
    template, css = (
        summary_html.read_template("watching", name) for name in ("live.html", "live.css")
    )
    return summary_html.page(template, summarise(view.reading, view), css)


def parts(view: Snapshot) -> str:
    return summary_html.parts(summarise(view.reading, view))


def script() -> str:
    return summary_html.read_template("watching", "live.js")
