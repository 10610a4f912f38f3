"""`scripnet share`, `search`, `get`, `discard` and `unshare`."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Sequence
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
    from scripnet.node.control.jobs import (
        DiscardedNews,
        DiscardJob,
        FullNews,
        Job,
        News,
        QueuedNews,
        QuotedNews,
        SavedNews,
    )

_EARLIER = "this home's node is of an earlier release"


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
        if peer is not None and not news.judged:
            raise ScripnetError(
                f"{_EARLIER}, which ignores --from. Restart the command that runs it"
            )
        why = news.why_incomplete if news.judged else f"{_EARLIER}, which asks at most 256 sharers"
        if json:
            emit(
                {
                    "files": msgspec.to_builtins(news.files),
                    "complete": not why,
                    "why_incomplete": why,
                }
            )
        elif news.files:
            rows = [
                (f.name, decimal(f.size), f.price, len(f.providers), first_few(f.sharers, 3), f.id)
                for f in news.files
            ]
            # The id stays last, where scripts look for it.
            table([("name", "size", "tokens", "providers", "from", "id"), *rows], indent="")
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
        list[str] | None,
        typer.Argument(
            metavar="NAME_OR_ID",
            help="A name from `search`, 8 or more digits of an id, or a folder ending in /.",
        ),
    ] = None,
    into: Annotated[Path, typer.Option(metavar="DIR", help="Where to save it.")] = Path(),
    broker: Broker = None,
    timeout: Annotated[float | None, options.TIMEOUT] = None,
    reshare: Annotated[
        bool,
        typer.Option(
            "--reshare", help="Sell the files again, to earn tokens. Others see that you have them."
        ),
    ] = False,
    queue: Annotated[
        bool,
        typer.Option(
            "--queue", help="Leave it to the home's node, to buy as tokens and sellers turn up."
        ),
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with all the downloads that `status` lists.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="Do not ask before starting on more than you can pay for.")
    ] = False,
    direct: options.Direct = False,
    report: options.Report = False,
    json: Json = False,
) -> None:
    """Buy files and folders. The home remembers each until it is saved or discarded."""
    import msgspec

    from scripnet.node.control import jobs
    from scripnet.node.files.disk import expanded
    from scripnet.node.files.fetch.target import own_umask

    if bool(wanted) == resume:
        raise BadInput("give either the names or ids to get, as `search` lists them, or --resume")
    if resume and into != Path():
        raise BadInput("--resume saves each download where it was first meant to go: omit --into")
    into, names = expanded(into).absolute(), list(map(_text, wanted or ()))
    price = 0
    last: Progress | None = None
    question: QuotedNews | None = None

    def moved(progress: Progress) -> None:
        nonlocal last
        last = progress

    def show(news: News) -> None:
        nonlocal price, question
        if isinstance(news, jobs.QuotedNews):
            flags = {"--reshare": reshare, "--queue": queue, "--resume": resume}
            if not news.remembers and (ignored := next(filter(flags.get, flags), None)):
                raise ScripnetError(
                    f"{_EARLIER}, which ignores {ignored}, so the fetch was stopped. Restart the "
                    "command that runs that node"
                )
            price, question = news.quote.price, news if news.too_dear else None
            if not (json or question) and (news.quote.files or not (queue or resume)):
                note(_quote(news, "Queueing" if queue else "Fetching"))
        elif isinstance(news, jobs.QueuedNews):
            _say_queued(news, price, reshare, json)
        else:
            assert isinstance(news, jobs.SavedNews)
            _say_saved(news, news.resumed or names, into, price, last, json)
            if reshare and news.saved:
                when = "now, and " if news.lasting else ""
                note(
                    f"Reshared: this home's node sells it {when}whenever it runs, as with "
                    "`scripnet run`. `status` lists what is reshared, and `unshare` stops it."
                )

    asks = not (yes or json) and _at_a_terminal()
    how = direct, own_umask(), reshare, queue, resume, 0 if asks else None
    job = jobs.FetchJob(names, os.fsencode(into), timeout, report, *how)
    while _perform(home, broker, job, show, "Fetching", moved):
        if question is None:
            return
        _confirm_price(question)
        job = msgspec.structs.replace(job, accepted=price)
    paid = last and last.paid
    note("Interrupted." + (" What was paid for is kept: run it again to go on." if paid else ""))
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
    """Forget unfinished downloads, which `status` lists. The tokens paid for them are lost."""
    import msgspec

    from scripnet.node.control import jobs

    if bool(wanted) == everything:
        raise BadInput("give either the downloads to discard, as `status` lists them, or --all")
    news = _discard(home, jobs.DiscardJob(list(map(_text, wanted)) if wanted else None))
    if json:
        emit({"discarded": msgspec.to_builtins(news.downloads)})
    else:
        say_discarded(news.downloads)


def unshare(
    home: Home,
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="PATH", help="A file from `status`, or a folder that holds some."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Stop selling every reshared file.")
    ] = False,
    json: Json = False,
) -> None:
    """Stop selling files that `get --reshare` fetched. The files stay where they are."""
    from scripnet.node.control import jobs
    from scripnet.node.files.disk import expanded

    if bool(paths) == everything:
        raise BadInput(
            "give either the reshared files or folders, as `status` lists them, or --all"
        )
    places = tuple(os.fsencode(expanded(it).absolute()) for it in paths) if paths else None
    if (unshared := _discard(home, jobs.DiscardJob([], places)).unshared) is None:
        raise ScripnetError(f"{_EARLIER}, which has no reshared files. Stop it, and try again")
    if json:
        emit({"unshared": list(map(os.fsdecode, unshared))})
    else:
        say(f"No longer reshared: {count(len(unshared), 'file')}.")


def _discard(home: Path, job: DiscardJob) -> DiscardedNews:
    """Do the job on the home's node, or if none runs, without starting one."""
    from scripnet.node import tasks
    from scripnet.node.control import jobs
    from scripnet.node.errors import HomeInUse
    from scripnet.node.files.fetch import unfinished
    from scripnet.node.files.share import resale
    from scripnet.node.storage.home import Home as HomeFolder

    async def without_a_node() -> DiscardedNews:
        with (folder := HomeFolder(home)).open() as wallet:
            gone = unfinished.discard(folder.path, job.wanted, wallet, folder.network.id)
            unshared = resale.forget(folder.path, job.reshared_paths)
            return jobs.DiscardedNews(gone, [it.place for it in unshared])

    with suppress(HomeInUse):
        return tasks.run(without_a_node())
    heard: list[News] = []
    if not _perform(home, None, job, heard.append, "Discarding"):
        raise KeyboardInterrupt
    return next(news for news in heard if isinstance(news, jobs.DiscardedNews))


def _at_a_terminal() -> bool:
    """Whether a question would be seen and could be answered, as it cannot in a background job."""
    if not all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr)):
        return False
    with suppress(OSError, AttributeError):  # no job control here
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return True


def _confirm_price(news: QuotedNews) -> None:
    note(_quote(news, "This is"))
    note("That is more than this member can pay for: the rest would wait until it has earned more.")
    if news.quote.files > 1 and news.archive < news.quote.price:
        note(
            "Each file costs a token, however small. As one archive, such as a zip file, they "
            f"would cost {count(news.archive, 'token')}: ask their sharer for one."
        )
    note("Start all the same? [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ScripnetError("nothing was bought. Answer yes, or give --yes, to start")


def _say_saved(
    news: SavedNews, names: Sequence[str], into: Path, price: int, last: Progress | None, json: bool
) -> None:
    for sent, taken in news.renamed:
        note(f"{sent} is saved as {_decoded(taken)}, since its own name is taken or unsafe.")
    if json:
        saved = [{"path": os.fsdecode(p), "size": s, "files": n} for p, s, n in news.saved]
        path = saved[0]["path"] if len(saved) == 1 else str(into)
        size = sum(size for _, size, _ in news.saved)
        route = None
        if last and last.route:
            why = last.why_relayed or None
            route = {"direct": last.direct, "relayed": last.relayed, "why_relayed": why}
        bought = {"holding": news.holding, "price": price, "saved": saved, "route": route}
        emit({"path": path, "size": size, **bought})
        return
    if last and last.route:
        note(last.route)
    lines = []
    for name, (place, size, files) in zip(names, news.saved, strict=True):
        inside = f"{count(files, 'file')}, " if name.endswith("/") else ""
        lines.append(f"Saved {_decoded(place)} ({inside}{count(size, 'byte')})")
    done = "\n".join(lines) or "This home remembers no download to resume"
    say(f"{done}; holding {count(news.holding, 'token')}.")


def _say_queued(news: QueuedNews, price: int, reshare: bool, json: bool) -> None:
    for cause in dict.fromkeys(news.missing):
        warn(f"queued, though it cannot be had now: {cause}")
    if json:
        emit(
            {"queued": news.names, "price": price, "missing": news.missing, "running": news.lasting}
        )
        return
    who = (
        "This home's node buys"
        if news.lasting
        else "Nothing is bought until `scripnet run` or `share` runs this home's node. That buys"
    )
    say(f"Queued {count(news.names, 'name')}. {who} each as tokens and sellers turn up.")
    if reshare:
        say("Each is then reshared, until `scripnet unshare`.")
    say("`scripnet status` lists the queue, and `discard` takes a name off it.")


def _fullness(news: FullNews) -> str:
    holding = count(news.holding, "token")
    if not news.refusing:
        return f"Selling again: this member holds {holding}."
    if news.threshold < 0:
        return "Warning: this member never serves, so it refuses every buyer."
    verb = "is" if news.waiting == 1 else "are"
    waiting = f" {count(news.waiting, 'buyer')} {verb} waiting." if news.waiting else ""
    return (
        f"Full: this member holds {holding}, above its threshold of {news.threshold:,}, so it "
        f"refuses buyers.{waiting} It sells again once it has spent some, as with `scripnet get`."
    )


def _quote(news: QuotedNews, opening: str) -> str:
    from rich.filesize import decimal

    quote = news.quote
    if not quote.files:
        return "It is all there already, so there is nothing to buy."
    price = ("at most " if quote.resumed else "") + count(quote.price, "token")
    files = f"{count(quote.files, 'file')} ({decimal(quote.size)})"
    return f"{opening} {files} for {price}; holding {news.holding:,}."


def _wait(progress: Progress, job: Job) -> str:
    from scripnet.node.control.jobs import FetchJob

    if progress.waiting != "tokens":
        return f"Waiting: {progress.why}."
    dry = "Out of tokens. The download goes on as this member earns"
    if isinstance(job, FetchJob) and job.reshare:
        return f"{dry}. What it has fetched is on sale meanwhile."
    return f"{dry}: share something, or run this again with --reshare to sell what it has fetched."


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
        if news.progress.waiting and (cause := _wait(news.progress, job)) not in said:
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
