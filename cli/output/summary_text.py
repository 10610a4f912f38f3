"""Prints the summary of a run or a network, for `simulate`, `lab` and `watch` alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, assert_never

from scripnet.cli.output.terminal import note, say, table

if TYPE_CHECKING:
    from scripnet.lab.measuring.finished_run import Run
    from scripnet.lab.reporting.summary_blocks import Summary, TextBlock

_BAR = 30


def show(run: Run) -> None:
    """Print a finished run of any workload, with its audit."""
    from scripnet.lab.reporting.content_of_every_report import summarise

    show_summary(summarise(run))


def show_summary(summary: Summary) -> None:
    from scripnet.lab.reporting.summary_blocks import PageBlock, Section, Totals

    say(summary.setting)
    for section in (Section("", [summary.headline, *summary.opening]), *summary.sections):
        shown = [block for block in section.blocks if not isinstance(block, PageBlock)]
        if section.page_only or not shown:
            continue
        if section.title and not isinstance(shown[0], Totals):
            say(f"\n{section.title}")
        for block in shown:
            _block(block, section.title)


def _block(shown: TextBlock, title: str) -> None:
    from scripnet.lab.reporting import number_wording, summary_blocks

    match shown:
        case str():
            say(shown)
        case summary_blocks.Alarm(text):
            note(text)
        case summary_blocks.Totals(counts):
            say(f"\n{title}: " + ", ".join(f"{n:,} {name}" for name, n in counts.items()) + ".")
        case summary_blocks.Figures(figures):
            table(figures)
        case summary_blocks.TextTable(headings, rows, words):
            table(_aligned([headings, *rows], words))
        case summary_blocks.Shares(counts):
            table(_aligned(number_wording.share_rows(counts)))
        case summary_blocks.Payoffs(payoffs):
            earned = [
                (p.strategy, p.text, number_wording.number(p.computed))
                for p in payoffs
                if p.mean is not None
            ]
            say()
            table(_aligned([("strategy", "discounted payoff", "computed"), *earned]))
        case summary_blocks.Histogram(bands, expected):
            most = max(seen for _, seen, _ in bands)
            cells = [("tokens", "share of peers", expected or "")]
            cells += [(n, f"{seen:.1%}", f"{due:.1%}" * bool(expected)) for n, seen, due in bands]
            bars = ["", *("#" * round(_BAR * seen / most) for _, seen, _ in bands)]
            table([*row, bar] for row, bar in zip(_aligned(cells), bars, strict=True))
        case _:
            assert_never(shown)


def _aligned(rows: Sequence[Sequence[str]], words: int = 1) -> list[list[str]]:
    """Right-align the columns of numbers, which are all but the first `words` columns."""
    widths = [0] * words + [max(map(len, column)) for column in zip(*rows, strict=True)][words:]
    return [[cell.rjust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
