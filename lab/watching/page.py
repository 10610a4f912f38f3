"""A view as HTML in the report's style. The script only swaps the parts that have changed."""

from scripnet.lab.reporting import markup
from scripnet.lab.watching.sections import summarise
from scripnet.lab.watching.view import View


def render(view: View) -> str:
    template, css = (markup.read_template("watching", name) for name in ("live.html", "live.css"))
    return markup.page(template, summarise(view.reading, view), css)


def parts(view: View) -> str:
    return markup.parts(summarise(view.reading, view))


def script() -> str:
    return markup.read_template("watching", "live.js")
