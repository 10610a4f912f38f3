"""`scripnet simulate`."""

import typer

from scripnet.cli import experiment, options, pace, rosters
from scripnet.cli.output import Json, progress
from scripnet.cli.rosters import Encoding


def simulate(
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
    json: Json = False,
) -> None:
    """Simulate rounds of random matching, without starting any nodes.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.simulation.engine import simulate

    planned = experiment.prepare(context)
    expected = pace.simulating(planned.scenario.peers, planned.scenario.rounds)
    with progress("Rounds", expected=expected) as advance:
        measurement = simulate(planned.scenario, advance)
    planned.conclude(measurement)
