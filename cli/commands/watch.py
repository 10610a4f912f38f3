"""`scripnet watch`: a running network's efficiency and health, and what to do about them."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.options import Broker
from scripnet.cli.terminal import Json, emit, log_warnings, never_blocking, note, say
from scripnet.cli.text.results import show_summary
from scripnet.lab.option_table import OPTIONS
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import duration

if TYPE_CHECKING:
    from scripnet.lab.watch.reading import Reading


_EVERY = 2.0
_HEADINGS = (
    "time    ",
    "reporting",
    "     asked",
    "    trades",
    "measured",
    "last minute",
    "predicted",
)


_PREDICT_FOR = {
    "tries": "requests that ask up to this many members",
    "spread": "members whose ratios differ by this much, as in 0.1, and who keep their own "
    "thresholds",
    "popularity": "members that are asked this unequally, as in 0.5",
    "activity": "members that ask this unequally, as in 0.5",
    "free_service": "members that get this share of their requests served outside the tokens",
    "failure_rate": "services of which this share fails",
}


@options.takes(
    replace(OPTIONS[name], help=f"Predict for {what}.", default=1 if name == "tries" else None)
    for name, what in _PREDICT_FOR.items()
)
def watch(
    network: Annotated[
        str, typer.Argument(metavar="NETWORK", help="A network's id, charter file or folder.")
    ],
    broker: Broker = None,
    wait: options.Wait = False,
    seconds: Annotated[
        float | None, options.seconds("Listen this long, print one report, and stop.")
    ] = None,
    peers: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many members trade. By default, as many as report."),
    ] = None,
    left_after: Annotated[
        str,
        typer.Option(
            metavar="TIME",
            help="An absence this long counts as having left, as in 90d, 12h or 600.",
        ),
    ] = "30d",
    serve: Annotated[
        int | None,
        typer.Option(
            metavar="PORT", help="Serve a live page and Prometheus metrics. 0 picks a free port."
        ),
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Where --serve listens. By default, on loopback."),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Answer to this host name too, and to no unlisted one, whatever --host is. "
            "It may be repeated.",
        ),
    ] = None,
    json: Json = False,
    **given: Any,
) -> None:
    """Show a running network's efficiency, who is full, dry or gone, and what to do.

    It needs no key. Given the designer's folder, it also asks the witnesses who holds the tokens.
    """
    import asyncio

    from scripnet.designer.options import conditions
    from scripnet.lab.watch.counters import readings, watching
    from scripnet.node import tasks
    from scripnet.node.transport.link import wait_for_broker

    if host is not None and serve is None:
        raise BadInput("--host says where the live page is served: give --serve PORT too")
    if allow_host and serve is None:
        raise BadInput("--allow-host is for the live page: give --serve PORT too")
    if (absence := duration(left_after)) is None:
        raise BadInput(
            f"--left-after is a time above 0, as in 90d, 12h or 600, not {left_after!r:.40}"
        )
    period, assumed = _EVERY if seconds is None else seconds, conditions(given)

    async def work() -> None:
        async with watching(network, broker, peers, assumed, True, absence) as board:
            live = seconds is None and not json
            if live:
                say("Efficiency, as members report it. Ctrl-C stops.")
                say("  ".join(_HEADINGS))
            before = board.read(asyncio.get_running_loop().time())
            told, advised = None, set[tuple[str, str | None]]()
            try:
                async for reading in readings(board, period):
                    if not live:
                        await board.witnessed()
                        reading = board.read(asyncio.get_running_loop().time())
                        break
                    if reading.network != before.network:
                        say(f"The network was renewed. Now watching {reading.network}.")
                    if reading.attendance not in (None, told):
                        say(str(told := reading.attendance))
                    for it in reading.advice:
                        if (it.cause, it.command) not in advised:
                            advised.add((it.cause, it.command))
                            say(f"{it.finding} {it.remedy}")
                            if it.command:
                                say(f"  {it.command}")
                    _line(before := reading)
            except asyncio.CancelledError:
                reading = board.read(asyncio.get_running_loop().time())
            _report(reading, json, gap=live)

    async def work_serving(port: int) -> None:
        from scripnet.lab.watch.server import serving

        page = serving(network, broker, port, host, peers, assumed, allow_host or (), absence)
        async with page as (url, board):
            (note if json else say)(f"The live page is at {url} and its metrics at {url}metrics")
            with suppress(asyncio.CancelledError):
                await (asyncio.Event().wait() if seconds is None else asyncio.sleep(seconds))
                await board.witnessed()
            _report(board.read(asyncio.get_running_loop().time()), json, gap=True)

    log_warnings()
    watched = wait_for_broker(work if serve is None else partial(work_serving, serve), lambda: wait)
    with suppress(asyncio.CancelledError, KeyboardInterrupt), never_blocking(serve is not None):
        tasks.run(tasks.until_signal(watched))


def _line(reading: Reading) -> None:
    from scripnet.lab.report.numbers import percent

    counts = (reading.reporting, reading.totals.asked, reading.totals.trades)
    shares = (reading.efficiency, reading.recent_efficiency, reading.predicted)
    cells = (time.strftime("%H:%M:%S"), *(f"{n:,}" for n in counts), *map(percent, shares))
    columns = zip(cells, _HEADINGS, strict=True)
    remark = "" if reading.reporting else "  waiting for members run with --report"
    if waiting := reading.waiting.total:
        remark = f"  {waiting:,} waiting"
    if reading.stalled is not None:
        remark += "  STALLED"
    line = "  ".join(cell.rjust(len(heading)) for cell, heading in columns)
    say(line + (remark if reading.connected else "  not connected"))


def _report(reading: Reading, json: bool, gap: bool) -> None:
    from scripnet.lab.watch.summary import summarise

    if json:
        emit(reading.to_json())
        return
    if gap:
        say()
    show_summary(summarise(reading))
