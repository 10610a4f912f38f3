"""Renders a snapshot as the live page. Its script swaps only the parts that have changed."""

from scripnet.lab.reporting import summary_html
from scripnet.lab.watching.snapshot import Snapshot
from scripnet.lab.watching.watch_summary import summarise


def render(snapshot: Snapshot) -> str:
    template, css = (
        summary_html.read_template("watching", name) for name in ("live.html", "live.css")
    )
    return summary_html.page(template, summarise(snapshot.reading, snapshot), css)


def parts(snapshot: Snapshot) -> str:
    return summary_html.parts(summarise(snapshot.reading, snapshot))


def script() -> str:
    return summary_html.read_template("watching", "live.js")
