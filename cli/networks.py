"""`scripnet lab` and `broker`: whole networks."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from scripnet.cli import experiment, options, rosters
from scripnet.cli.audit import require_clean
from scripnet.cli.output import Json, emit, note, progress, say
from scripnet.cli.rosters import Encoding
from scripnet.cli.stopping import interruptible


def lab(
    context: typer.Context,
    peers: rosters.Peers = None,
    rounds: options.Rounds = 200,
    seed: options.Seed = 1,
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    mix: experiment.Mix = None,
    start: experiment.Start = experiment.Starts.steady,
    roster: experiment.Roster = None,
    encoding: Encoding = None,
    out: experiment.Out = None,
    force: experiment.Force = False,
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
    json: Json = False,
) -> None:
    """Run real nodes through random matching, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.containers.peers import container_workers
    from scripnet.lab.live.coordinator import local_workers
    from scripnet.lab.live.rounds import Launcher, run_lab

    planned = experiment.prepare(context)
    launch: Launcher = partial(container_workers, tell=note) if docker else local_workers
    with interruptible(), progress("Rounds") as advance:
        result = run_lab(planned.scenario, broker, advance, launch)
    planned.conclude(result.measurement, result.audit)
    require_clean(result.audit)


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
