"""Summaries of runs and networks, audits, and a home's downloads, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, assert_never

from scripnet.cli.terminal import NAMES_SHOWN, count, listed, note, say, table
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.lab.measures.audit import Audit, Witnessed
    from scripnet.lab.measures.run import Run
    from scripnet.lab.report.blocks import Summary, TextBlock
    from scripnet.node.files.fetch.unfinished import Unfinished
    from scripnet.node.files.share.resale import Resold


_BAR = 30


def show(run: Run) -> None:
    """Print a finished run of any workload, with its audit."""
    from scripnet.lab.report.summary import summarise

    show_summary(summarise(run))


def show_summary(summary: Summary) -> None:
    from scripnet.lab.report.blocks import PageBlock, Section, Totals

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
    from scripnet.lab.report import blocks, numbers

    match shown:
        case str():
            say(shown)
        case blocks.Alarm(text):
            note(text)
        case blocks.Totals(counts):
            say(f"\n{title}: " + ", ".join(f"{n:,} {name}" for name, n in counts.items()) + ".")
        case blocks.Figures(figures):
            table(figures)
        case blocks.TextTable(headings, rows, words):
            table(_aligned([headings, *rows], words))
        case blocks.Shares(counts):
            table(_aligned(numbers.share_rows(counts)))
        case blocks.Payoffs(payoffs):
            earned = [
                (p.strategy, p.text, numbers.number(p.computed))
                for p in payoffs
                if p.mean is not None
            ]
            say()
            table(_aligned([("strategy", "discounted payoff", "computed"), *earned]))
        case blocks.Histogram(bands, expected):
            most = max(seen for _, seen, _ in bands)
            cells = [("tokens", "share of peers", expected or "")]
            cells += [
                (n, f"{seen:.1%}", f"{due:.1%}" if expected else "") for n, seen, due in bands
            ]
            bars = ["", *("#" * round(_BAR * seen / most) for _, seen, _ in bands)]
            table([*row, bar] for row, bar in zip(_aligned(cells), bars, strict=True))
        case _:
            assert_never(shown)


def _aligned(rows: Sequence[Sequence[str]], words: int = 1) -> list[list[str]]:
    """Right-align the columns of numbers, which are all but the first `words` columns."""
    widths = [0] * words + [max(map(len, column)) for column in zip(*rows, strict=True)][words:]
    return [[cell.rjust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]


def show_witnessed(found: Witnessed) -> None:
    _say_counts(found)
    table((name, f"{holding:,}") for name, holding in found.holdings.items())
    if found.unheard:
        say(f"No account from these witnesses: {listed(found.unheard)}.")
        say("They are away, or run release 1, which cannot give one.")
    if found.unsure:
        say("A token is unsure if the accounts do not settle its owner. It is in no holding above.")


def _say_counts(found: Audit | Witnessed) -> None:
    counts = (f"{n:,} {name}" for name, n in found.to_json().items() if isinstance(n, int))
    say(f"Audit: {', '.join(counts)}.")


def show_audit(found: Audit) -> None:
    _say_counts(found)
    if found.unseen:
        say(f"The audit is partial. It could not see the wallets of: {listed(found.unseen)}.")
        say("To include a home, name it: scripnet audit NET HOME...")


def require_clean(found: Audit) -> None:
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.duplicated:,} duplicated and {found.lost:,} lost. "
            "Look for a home that is missing, copied, or restored from a backup."
        )


def say_unfinished(downloads: Sequence[Unfinished]) -> None:
    """The downloads, under a heading for each target folder and cause of waiting."""
    from scripnet.node.files.fetch.unfinished import Wanted

    if not downloads:
        return
    groups: dict[str, list[Unfinished]] = {}
    for it in downloads:
        heading = "Not remembered, so `scripnet get` must name it again:"
        if isinstance(it, Wanted):
            flags = {"queued": it.queued, "reshared": it.reshare, "direct": it.direct}
            terms = [f"Into {it.into}" if it.into else "Unknown", *filter(flags.get, flags)]
            why = it.why.partition("\n")[0].rstrip(".:")
            state = f"Waiting: {why}" if it.waiting else "Being fetched"
            heading = f"{', '.join(terms)}. {state}:"
        groups.setdefault(heading, []).append(it)
    say(f"{count(len(downloads), 'unfinished download')}.")
    for heading, group in groups.items():
        say(heading)
        _list(group)
    say("`scripnet discard` forgets a download, and frees its space.")


def say_reshared(files: Sequence[Resold]) -> None:
    if not files:
        return
    say(f"{count(len(files), 'file')} reshared whenever this home's node runs, until `unshare`:")
    if len(files) <= NAMES_SHOWN:
        table((it.id.hex()[:12], it.path) for it in files)
        return
    folders = Counter(it.path.parent for it in files)
    table((count(n, "file"), folder) for folder, n in folders.most_common(NAMES_SHOWN))
    say("--json lists every file.")


def say_discarded(downloads: Sequence[Unfinished]) -> None:
    if not downloads:
        say("There is no unfinished download.")
        return
    say(f"Discarded {count(len(downloads), 'unfinished download')}:")
    _list(downloads)


def _list(downloads: Sequence[Unfinished]) -> None:
    from rich.filesize import decimal

    # A large folder takes one line.
    by_folder: dict[str, list[Unfinished]] = {}
    for it in downloads:
        top, slash, _ = (it.name or "").partition("/")
        by_folder.setdefault(top + slash if slash else "", []).append(it)
    rows = []
    for folder, files in by_folder.items():
        if folder and len(files) > NAMES_SHOWN:
            kept, size = sum(it.kept for it in files), sum(it.size or 0 for it in files)
            rows.append((count(len(files), "file"), f"{decimal(kept)} of {decimal(size)}", folder))
            continue
        for it in files:
            whole = "" if it.size is None or not it.id else f" of {decimal(it.size)}"
            rows.append((it.id[:12], decimal(it.kept) + whole, it.name or ""))
    table(rows)
