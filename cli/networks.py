"""`scripnet lab` and `broker`: whole networks."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from scripnet.cli import options
from scripnet.cli.community import require_clean, show_audit
from scripnet.cli.measurement import show
from scripnet.cli.output import Json, emit, note, progress, say
from scripnet.cli.stopping import interruptible

commands = typer.Typer()


@commands.command()
def lab(
    peers: options.Peers = 16,
    rounds: options.Rounds = 200,
    seed: options.Seed = 1,
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    broker: Annotated[
        str | None, typer.Option(help="A broker's URL. By default the lab starts its own.")
    ] = None,
    docker: Annotated[
        bool, typer.Option("--docker", help="Run each peer in a container of its own.")
    ] = False,
    json: Json = False,
) -> None:
    """Run real nodes through random matching, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.crew import local_workers
    from scripnet.lab.docker import container_workers
    from scripnet.lab.live import Launcher, run_lab
    from scripnet.lab.matching import Scenario

    tokens, threshold, environment = options.protocol(
        peers,
        ratio=ratio,
        beta=beta,
        rho=rho,
        method=method,
        margin=margin,
        supply=supply,
        threshold=threshold,
    )
    scenario = Scenario(peers, tokens, threshold, rounds, seed, rho, environment)
    launch: Launcher = partial(container_workers, tell=note) if docker else local_workers
    with interruptible(), progress("Rounds") as advance:
        result = run_lab(scenario, broker, advance, launch)
    if json:
        emit(result.to_json())
    else:
        show(result.measurement)
        say()
        show_audit(result.audit)
    require_clean(result.audit)


@commands.command()
def broker(
    port: Annotated[int, typer.Option(help="The port on 127.0.0.1; 0 takes any free one.")] = 1883,
) -> None:
    """Run an MQTT broker for this machine, until Ctrl-C."""
    from scripnet.lab.broker import serve

    with suppress(KeyboardInterrupt), interruptible():
        serve(port, lambda url: say(f"Listening on {url} (Ctrl-C stops it)"))
