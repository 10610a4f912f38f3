"""Issues the network of a scenario."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from random import Random

from scripnet.designer.creating_members import new_seed
from scripnet.designer.issuing import issue, peer_names, witness_names
from scripnet.lab.scenario.holdings_and_matching import Scenario, start_holdings
from scripnet.protocol import documents


def issue_network(
    folder: Path, scenario: Scenario, names: Sequence[str] = (), seeded: bool = False
) -> list[Path]:
    """Issue the network, and return the homes: first the peers', then the dedicated witnesses'.

    A scenario's own names only label its results, since they need not be fit for folders.
    Anyone can work out `seeded` keys, so they are only for a network that never leaves its process.
    """
    names, only = names or peer_names(scenario.peers), witness_names(scenario.witnesses)
    issue(
        folder,
        names,
        start_holdings(scenario).tolist(),
        max([scenario.threshold, *scenario.purses]),  # a charter must have room for its tokens
        environment=scenario.environment,
        rho=scenario.rho,
        only=only,
        new_seed=partial(Random(f"keys/{scenario.seed}").randbytes, 32) if seeded else new_seed,
    )
    return [folder / documents.HOMES / name for name in (*names, *only)]
