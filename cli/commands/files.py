"""`scripnet share`, `search`, `get` and `discard`."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.options import Broker, Home
from scripnet.cli.terminal import (
    NAMES_SHOWN,
    Json,
    as_meant,
    count,
    emit,
    host_and_port,
    log_warnings,
    never_blocking,
    note,
    progress,
    say,
    table,
    warn,
)
from scripnet.cli.text.results import say_discarded
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.names import first_few
from scripnet.protocol.notation import parse_size

if TYPE_CHECKING:
    from scripnet.node import Progress
    from scripnet.node.control.jobs import FullNews, Job, News, QuotedNews


def share(
    home: Home,
    paths: Annotated[
        list[Path], typer.Argument(metavar="DIR", help="The folders, or single files, to sell.")
    ],
    broker: Broker = None,
    wait: options.Wait = False,
    upload_limit: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="The upload limit in bytes a second, not bits: 125kB fills a 1 Mbit/s line.",
        ),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="Leave out what matches, as in a .gitignore file: '*.tmp', drafts/. Repeatable.",
        ),
    ] = None,
    listen: options.Listen = None,
    advertise: options.Advertise = None,
    report: options.Report = False,
    json: Json = False,
) -> None:
    """Sell files and folders, until Ctrl-C."""
    from scripnet.node.carriers.delivery import Endpoint
    from scripnet.node.control import jobs
    from scripnet.node.files.disk import expanded
    from scripnet.node.files.share.scan import Exclusions

    Endpoint.parse(listen, advertise)  # refuse a bad address before the broker is tried
    limit = None if upload_limit is None else _rate(upload_limit)
    patterns = Exclusions(map(_text, exclude or ())).patterns
    reported = False

    def show(news: News) -> None:
        nonlocal reported
        if isinstance(news, jobs.EarnedNews):
            note(f"Earned a token from {news.peer_name}; holding {news.holding}.")
        elif isinstance(news, jobs.WarnedNews):
            warn(news.text)
        elif isinstance(news, jobs.FullNews):
            note(_fullness(news))
        elif isinstance(news, jobs.SharingNews) and news.exclude != patterns:
            raise ScripnetError(
                "this home's node is of an earlier release, which ignores --exclude, so sharing "
                "was stopped again. Restart the command that runs that node"
            )
        elif isinstance(news, jobs.SharingNews) and not reported:
            reported = True
            if (unread := news.unreadable) and not news.logged:
                names = ", ".join(unread[:NAMES_SHOWN]) + (
                    ", ..." if len(unread) > NAMES_SHOWN else ""
                )
                warn(f"cannot read {count(len(unread), 'path')}, so not shared: {names}")
            where = {"listening": host_and_port(news.listening)} if news.listening else {}
            if json:
                found = {"shared": news.files, "holding": news.holding, "unreadable": unread}
                emit(found | where | ({"links": news.links} if news.links else {}))
            else:
                if where:
                    note(f"Listening for direct connections on {where['listening']}.")
                holding = count(news.holding, "token")
                say(f"Sharing {count(news.files, 'file')}, holding {holding}. Ctrl-C stops it.")

    distinct = {os.path.realpath(path): path.absolute() for path in map(expanded, paths)}
    shared = [os.fsencode(path) for path in distinct.values()]
    job = jobs.ShareJob(shared, limit, report, listen, advertise, patterns)
    _perform(home, broker, job, show, "Hashing", wait=wait)


def search(
    home: Home,
    query: Annotated[
        list[str] | None,
        typer.Argument(metavar="QUERY", help="Words to find in file paths. By default, all files."),
    ] = None,
    broker: Broker = None,
    limit: Annotated[int, typer.Option(metavar="N", help="The most files to list.")] = 100,
    peer: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="List only this member's files.")
    ] = None,
    json: Json = False,
) -> None:
    """List the files that other members share. It costs nothing."""
    import msgspec
    from rich.filesize import decimal

    from scripnet.node.control import jobs

    def show(news: News) -> None:
        assert isinstance(news, jobs.FoundNews)
        earlier = "this home's node is of an earlier release"
        if peer is not None and not news.judged:
            raise ScripnetError(
                f"{earlier}, which ignores --from. Restart the command that runs it"
            )
        why = news.incomplete if news.judged else f"{earlier}, which asks at most 256 sharers"
        if json:
            emit({"files": msgspec.to_builtins(news.files), "complete": not why, "incomplete": why})
        elif news.files:
            rows = [
                (f.name, decimal(f.size), f.price, len(f.providers), f.id, first_few(f.sharers, 3))
                for f in news.files
            ]
            table([("name", "size", "tokens", "providers", "id", "from"), *rows], indent="")
        elif why:
            say("No such file was found.")
        else:
            say(
                "No member online shares such a file."
                if peer is None
                else "It shares no such file."
            )
        if why:
            note(f"The search is not complete: {why}.")

    job = jobs.SearchJob(_text(" ".join(query or ())), limit, peer and _text(peer))
    if not _perform(home, broker, job, show, "Searching"):
        raise KeyboardInterrupt


def get(
    home: Home,
    wanted: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME_OR_ID",
            help="A name from `search`, 8 or more digits of an id, or a folder ending in /.",
        ),
    ],
    into: Annotated[Path, typer.Option(metavar="DIR", help="Where to save it.")] = Path(),
    broker: Broker = None,
    timeout: Annotated[float | None, options.TIMEOUT] = None,
    direct: options.Direct = False,
    report: options.Report = False,
    json: Json = False,
) -> None:
    """Buy files and folders. If it is interrupted, run it again to resume."""
    from scripnet.node.control import jobs
    from scripnet.node.files.disk import expanded
    from scripnet.node.files.fetch.target import own_umask

    into = expanded(into).absolute()
    price = paid = 0

    def moved(progress: Progress) -> None:
        nonlocal paid
        paid = progress.paid

    def show(news: News) -> None:
        nonlocal price
        if isinstance(news, jobs.QuotedNews):
            price = news.quote.price
            if not json:
                note(_quote(news))
            return
        assert isinstance(news, jobs.SavedNews)
        for sent, taken in news.renamed:
            note(f"{sent} is saved as {_decoded(taken)}, since its own name is taken or unsafe.")
        if json:
            saved = [{"path": os.fsdecode(p), "size": s, "files": n} for p, s, n in news.saved]
            path = saved[0]["path"] if len(saved) == 1 else str(into)
            size = sum(size for _, size, _ in news.saved)
            emit(
                {
                    "path": path,
                    "size": size,
                    "holding": news.holding,
                    "price": price,
                    "saved": saved,
                }
            )
            return
        lines = []
        for name, (place, size, files) in zip(wanted, news.saved, strict=True):
            inside = f"{count(files, 'file')}, " if name.endswith("/") else ""
            lines.append(f"Saved {_decoded(place)} ({inside}{count(size, 'byte')})")
        say("\n".join(lines) + f"; holding {count(news.holding, 'token')}.")

    job = jobs.FetchJob(
        list(map(_text, wanted)), os.fsencode(into), timeout, report, direct, own_umask()
    )
    if not _perform(home, broker, job, show, "Fetching", moved):
        note(
            "Interrupted." + (" What was paid for is kept: run it again to go on." if paid else "")
        )
        raise KeyboardInterrupt


def discard(
    home: Home,
    wanted: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME_OR_ID", help="A name from `status`, or 8 or more digits of an id."
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Discard every unfinished download.")
    ] = False,
    json: Json = False,
) -> None:
    """Delete unfinished downloads, which `status` lists. The tokens paid for them are lost."""
    import msgspec

    from scripnet.node import tasks
    from scripnet.node.control import jobs
    from scripnet.node.errors import HomeInUse
    from scripnet.node.files.fetch import unfinished
    from scripnet.node.storage.home import Home as HomeFolder

    if bool(wanted) == everything:
        raise BadInput("give either the downloads to discard, as `status` lists them, or --all")
    job = jobs.DiscardJob(list(map(_text, wanted)) if wanted else None)

    def show(news: News) -> None:
        assert isinstance(news, jobs.DiscardedNews)
        if json:
            emit({"discarded": msgspec.to_builtins(news.downloads)})
        else:
            say_discarded(news.downloads)

    async def without_a_node() -> list[unfinished.Unfinished]:
        with (folder := HomeFolder(home)).open() as wallet:
            return unfinished.discard(folder.path, job.wanted, wallet, folder.network.id)

    try:
        show(jobs.DiscardedNews(tasks.run(without_a_node())))
    except HomeInUse:
        if not _perform(home, None, job, show, "Discarding"):
            raise KeyboardInterrupt from None


def _fullness(news: FullNews) -> str:
    holding = count(news.holding, "token")
    if not news.refusing:
        return f"Selling again: this member holds {holding}."
    if news.threshold < 0:
        return "Warning: this member never serves, so it refuses every buyer."
    return (
        f"Full: this member holds {holding}, above its threshold of {news.threshold:,}, so it "
        "refuses buyers. It sells again once it has spent some, as with `scripnet get`."
    )


def _quote(news: QuotedNews) -> str:
    from rich.filesize import decimal

    quote = news.quote
    if not quote.files:
        return "It is all there already, so there is nothing to buy."
    price = ("at most " if quote.resumed else "") + count(quote.price, "token")
    files = f"{count(quote.files, 'file')} ({decimal(quote.size)})"
    return f"Fetching {files} for {price}; holding {news.holding:,}."


def _wait(progress: Progress) -> str:
    if progress.waiting == "tokens":
        return "Out of tokens. The download goes on as this member earns: share something."
    return f"Waiting: {progress.why}."


def _rate(text: str) -> int:
    if re.search(r"(bits?|bps|[kKMG]b)(/s)?$", text.strip()):
        raise BadInput(f"{text!r} reads as bits. The limit is in bytes: 1 Mbit/s is 125kB")
    return parse_size(text.strip().removesuffix("/s"))


def _perform(
    home: Path,
    broker: str | None,
    job: Job,
    show: Callable[[News], None],
    label: str,
    moved: Callable[[Progress], None] = lambda progress: None,
    wait: bool = False,
) -> bool:
    """Do a job on the home's node, and show its progress and news. False if a signal ended it."""
    import asyncio

    from scripnet.node import tasks
    from scripnet.node.control import handover, jobs

    advance, said = None, set[str]()

    def tell(news: News) -> None:
        nonlocal advance
        if not isinstance(news, jobs.MovingNews):
            bar.close()
            advance = None
            show(news)
            return
        advance = advance or bar.enter_context(progress(label, in_bytes=True))
        advance(news.progress.done, news.progress.total)
        moved(news.progress)
        if news.progress.waiting and (cause := _wait(news.progress)) not in said:
            said.add(cause)
            note(cause)

    log_warnings()
    try:
        with (
            never_blocking(serving=isinstance(job, jobs.ShareJob)),
            ExitStack() as bar,
        ):
            tasks.run(tasks.until_signal(handover.perform(home, broker, job, tell, wait)))
    except (asyncio.CancelledError, KeyboardInterrupt):
        return False
    return True


def _text(argument: str) -> str:
    return as_meant(_decoded(os.fsencode(argument))).encode(errors="replace").decode()


def _decoded(name: bytes) -> str:
    """Decode a file name as UTF-8, or else in the locale's encoding.

    If neither fits, the bad bytes are replaced, as they are in a sharer's listing.
    """
    for encoding in ("utf-8", sys.getfilesystemencoding()):
        with suppress(UnicodeDecodeError):
            return name.decode(encoding)
    return name.decode(errors="replace")
