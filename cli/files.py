"""`scripnet share`, `search` and `get`."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.options import Broker, Home
from scripnet.cli.output import Json, count, emit, log_warnings, note, progress, say, table

if TYPE_CHECKING:
    from scripnet.node.files.jobs import Job, News


WAITING = {
    "tokens": "Out of tokens. The download goes on as this member earns: share something.",
    "providers": "No provider is serving just now; still asking.",
    "witnesses": "Waiting for the witnesses of this member's tokens.",
}


def share(
    home: Home,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to sell files from.")],
    broker: Broker = None,
    json: Json = False,
) -> None:
    """Sell the files in a folder, until Ctrl-C."""
    from scripnet.node.files import jobs

    reported = False

    def show(news: News) -> None:
        nonlocal reported
        if isinstance(news, jobs.Earned):
            note(f"Earned a token from {news.peer_name}; holding {news.holding}.")
        elif isinstance(news, jobs.Sharing) and not reported:
            reported = True
            if json:
                emit({"shared": news.files, "holding": news.holding})
            else:
                holding = count(news.holding, "token")
                say(f"Sharing {count(news.files, 'file')}, holding {holding}. Ctrl-C stops it.")

    _perform(home, broker, jobs.Share(os.fsencode(folder.absolute())), show, "Hashing")


def search(
    home: Home,
    query: Annotated[
        str,
        typer.Argument(metavar="QUERY", help="Words that the name holds. Without it, all files."),
    ] = "",
    broker: Broker = None,
    limit: Annotated[int, typer.Option(metavar="N", help="The most files to list.")] = 100,
    json: Json = False,
) -> None:
    """List the files that other members share. It costs nothing."""
    import msgspec
    from rich.filesize import decimal

    from scripnet.node.files import jobs

    def show(news: News) -> None:
        assert isinstance(news, jobs.Found)
        if json:
            emit({"files": msgspec.to_builtins(news.files)})
        elif not news.files:
            say("No member online shares such a file.")
        else:
            rows = [(f.name, decimal(f.size), f.price, len(f.providers), f.id) for f in news.files]
            table([("name", "size", "tokens", "providers", "id"), *rows], indent="")

    if not _perform(home, broker, jobs.Search(_text(query), limit), show, "Searching"):
        raise KeyboardInterrupt


def get(
    home: Home,
    file: Annotated[str, typer.Argument(metavar="NAME_OR_ID", help="As `search` shows it.")],
    into: Annotated[Path, typer.Option(metavar="DIR", help="Where to save it.")] = Path(),
    broker: Broker = None,
    timeout: Annotated[float | None, options.TIMEOUT] = None,
    json: Json = False,
) -> None:
    """Buy a file. Run again, it goes on where it stopped."""
    from scripnet.node.files import jobs

    def show(news: News) -> None:
        assert isinstance(news, jobs.Saved)
        path = os.fsdecode(news.path)
        if json:
            emit({"path": path, "size": news.size, "holding": news.holding})
        else:
            size, holding = count(news.size, "byte"), count(news.holding, "token")
            say(f"Saved {path} ({size}); holding {holding}.")

    job = jobs.Fetch(_text(file), os.fsencode(into.absolute()), timeout)
    if not _perform(home, broker, job, show, "Fetching"):
        note("Interrupted. What was paid for is kept: run it again to go on.")
        raise KeyboardInterrupt


def _perform(
    home: Path, broker: str | None, job: Job, show: Callable[[News], None], label: str
) -> bool:
    """False if a signal ended it."""
    import asyncio

    from scripnet.lab import process
    from scripnet.node.files import control, jobs

    advance, waiting = None, None

    def tell(news: News) -> None:
        nonlocal advance, waiting
        if not isinstance(news, jobs.Moving):
            bar.close()
            advance = None
            show(news)
            return
        advance = advance or bar.enter_context(progress(label, in_bytes=True))
        advance(news.progress.done, news.progress.total)
        if news.progress.waiting not in (None, waiting):
            waiting = news.progress.waiting
            note(WAITING[str(waiting)])

    log_warnings()
    with ExitStack() as bar:
        try:
            process.run(process.until_signal(control.perform(home, broker, job, tell)))
        except (asyncio.CancelledError, KeyboardInterrupt):
            return False
    return True


def _text(argument: str) -> str:
    """An argument that is not valid UTF-8, read as sharers read such a name."""
    return os.fsencode(argument).decode(errors="replace")
