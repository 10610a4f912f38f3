"""`scripnet simulate`."""

import typer

from scripnet.cli import options
from scripnet.cli.measurement import show
from scripnet.cli.output import Json, emit, progress

commands = typer.Typer()


@commands.command()
def simulate(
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
    json: Json = False,
) -> None:
    """Play random matching on arrays, with no network.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.matching import Scenario
    from scripnet.lab.simulate import simulate

    chosen = options.protocol(
        peers,
        ratio=ratio,
        beta=beta,
        rho=rho,
        method=method,
        margin=margin,
        supply=supply,
        threshold=threshold,
    )
    scenario = Scenario(
        peers, chosen.tokens, chosen.threshold, rounds, seed, rho, chosen.environment
    )
    with progress("Rounds") as advance:
        measurement = simulate(scenario, advance)
    if json:
        emit(measurement.to_json())
    else:
        show(measurement)
