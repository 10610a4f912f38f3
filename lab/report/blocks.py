"""The blocks of a summary, which a terminal or a page renders. Strings are never markup."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Alarm(NamedTuple):
    text: str


class Figures(NamedTuple):
    rows: Sequence[tuple[str, str, str]]  # a label, its value, and a remark that may be empty


class TextTable(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1  # how many columns hold words. The rest hold numbers


class Shares(NamedTuple):
    """How a total divides. The first count is the good outcome, and a page highlights its bar."""

    counts: Mapping[str, int]


class Totals(NamedTuple):
    """Counts that a terminal puts on the line of their section's title."""

    counts: Mapping[str, int]


class Histogram(NamedTuple):
    # Each band has a label for a range of holdings, and the measured and the expected share of
    # peers in that range.
    bands: Sequence[tuple[str, float, float]]
    expected: str | None  # what to call the expected shares, or None to leave them out


class Curve(NamedTuple):
    label: str
    style: str  # a class of the report's style sheet
    points: Sequence[tuple[float, float]]


class Chart(NamedTuple):
    """Curves over time, from 0 to `length` of `unit`."""

    title: str
    length: float
    unit: str
    curves: Sequence[Curve]
    shares: bool = True  # or else its values are amounts, which are drawn from zero


class Payoff(NamedTuple):
    strategy: str
    text: str
    mean: float | None
    interval: tuple[float, float] | None
    computed: float | None


class Payoffs(NamedTuple):
    rows: Sequence[Payoff]


class NameList(NamedTuple):
    rows: Sequence[tuple[str, Sequence[str]]]  # a name, and remarks on it


class Folded(NamedTuple):
    name: str
    text: str
    open: bool = False


class CommandLine(NamedTuple):
    text: str


class PageOnly(NamedTuple):
    block: PageBlock | TextBlock


TextBlock = str | Alarm | Figures | TextTable | Shares | Totals | Histogram | Payoffs
"""A string is a paragraph."""
PageBlock = Chart | NameList | Folded | CommandLine | PageOnly
"""A terminal leaves these out."""
Block = TextBlock | PageBlock


class Section(NamedTuple):
    """A titled part of a summary. A section with no blocks is not shown."""

    title: str
    blocks: Sequence[Block]
    half: bool = False  # it takes half the width of a wide page
    page_only: bool = False


class Summary(NamedTuple):
    kind: str
    setting: str
    headline: str
    opening: Sequence[Block]  # under the headline
    sections: Sequence[Section]
