"""`scripnet lab` and `broker`: whole networks."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, Any

import typer

from scripnet.cli import experiment, options, traces
from scripnet.cli.commands.audit import require_clean
from scripnet.cli.commands.community import Witnesses
from scripnet.cli.commands.members import App
from scripnet.cli.stopping import interruptible
from scripnet.cli.telling.output import Json, count, emit, note, progress, say
from scripnet.protocol.errors import ScripnetError

_ROUNDS = 200  # the default, which is all that tells that --rounds was not given


@options.takes(options.protocol_options, experiment.run_options, traces.trace_options)
def lab(
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="The broker's URL, or a cluster's with commas between. "
            "By default the lab starts its own, whatever SCRIPNET_BROKER says.",
        ),
    ] = None,
    docker: Annotated[
        bool, typer.Option("--docker", help="Run each peer in a container of its own.")
    ] = False,
    app: App = None,
    seconds: Annotated[
        float | None, options.seconds("How long the app runs. By default 20.")
    ] = None,
    witnesses: Witnesses = 0,
    uptime: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", help="Stop and start peers, so that each is online for this share."
        ),
    ] = None,
    json: Json = False,
    **given: Any,
) -> None:
    """Run real nodes through random matching, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab import run

    keywords: dict[str, Any] = experiment.keywords(given) | {"app": app, "seconds": seconds}
    keywords |= {"witnesses": witnesses, "uptime": uptime}
    if app and keywords.get("rounds") == _ROUNDS:
        del keywords["rounds"]
    with (
        experiment.shown_if_unsaved(experiment.conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress("Seconds" if app else "Requests" if given["trace"] else "Rounds") as advance,
    ):
        result = run(broker=broker, docker=docker, progress=advance, tell=note, **keywords)
    experiment.conclude(result, json)
    assert result._run.audit
    require_clean(result._run.audit)
    if result._run.app and (faults := result._run.app.faults):
        raise ScripnetError(f"the app failed at {count(len(faults), 'peer')}: see above")


def broker(
    port: Annotated[
        int, typer.Option(metavar="N", help="The port on 127.0.0.1; 0 takes any free one.")
    ] = 1883,
    json: Json = False,
) -> None:
    """Run an MQTT broker for this machine, until Ctrl-C."""
    from scripnet.lab.live.broker import serve

    def ready(url: str) -> None:
        if json:
            emit({"url": url})
        else:
            say(f"Listening on {url} (Ctrl-C stops it)")

    with suppress(KeyboardInterrupt), interruptible():
        serve(port, ready)
