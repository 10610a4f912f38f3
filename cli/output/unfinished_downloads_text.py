"""Words for the downloads that a home has not finished."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from scripnet.cli.output.terminal import count, say, table

if TYPE_CHECKING:
    from scripnet.node.files.fetching.unfinished_downloads import Unfinished


def say_unfinished(downloads: Sequence[Unfinished]) -> None:
    if downloads:
        say(f"{count(len(downloads), 'unfinished download')}:")
        _list(downloads)
        say("`scripnet get` takes one up again, and `scripnet discard` frees its space.")


def say_discarded(downloads: Sequence[Unfinished]) -> None:
    if not downloads:
        say("There is no unfinished download.")
        return
    say(f"Discarded {count(len(downloads), 'unfinished download')}:")
    _list(downloads)


def _list(downloads: Sequence[Unfinished]) -> None:
    from rich.filesize import decimal

    rows = []
    for it in downloads:
        whole = "" if it.size is None else f" of {decimal(it.size)}"
        rows.append((it.id[:12], decimal(it.kept) + whole, it.name or ""))
    table(rows)
