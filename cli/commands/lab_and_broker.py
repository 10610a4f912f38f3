"""`scripnet lab` and `broker`: run a trial network, or a broker on this machine."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, Any

import typer

from scripnet.cli.options import common_options as options
from scripnet.cli.options import lab_and_simulate
from scripnet.cli.output.terminal import Json, emit, note, progress, say
from scripnet.cli.signals import interruptible


@options.takes(
    options.protocol_options,
    lab_and_simulate.run_options,
    lab_and_simulate.live_options,
    lab_and_simulate.node_options,
    lab_and_simulate.line_options,
)
def lab(json: Json = False, **given: Any) -> None:
    """Run real nodes through random matching, a trace or an app, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab import run

    with (
        lab_and_simulate.shown_if_unsaved(lab_and_simulate.conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress(lab_and_simulate.unit(given)) as advance,
    ):
        result = run(progress=advance, tell=note, **lab_and_simulate.keywords(given))
    lab_and_simulate.conclude(result, json)
    lab_and_simulate.require_sound(result)


def broker(
    port: Annotated[
        int, typer.Option(metavar="N", help="The port on 127.0.0.1; 0 takes any free one.")
    ] = 1883,
    json: Json = False,
) -> None:
    """Run an MQTT broker for this machine, until Ctrl-C."""
    from scripnet.lab.live.embedded_broker import serve

    def ready(url: str) -> None:
        if json:
            emit({"url": url})
        else:
            say(f"Listening on {url} (Ctrl-C stops it)")

    with suppress(KeyboardInterrupt), interruptible():
        serve(port, ready)
