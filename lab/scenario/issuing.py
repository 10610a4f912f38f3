"""Issues the network of a scenario."""

from collections.abc import Sequence
from pathlib import Path

from scripnet.designer.issuing import issue, peer_names, witness_names
from scripnet.lab.scenario.matching import Scenario, start_holdings
from scripnet.protocol import documents


def issue_network(folder: Path, scenario: Scenario, names: Sequence[str] = ()) -> list[Path]:
    """Gives the homes: the peers', then those of the members that only witness.

    A scenario's own names only label its results, since they need not be fit for folders.
    """
    names, only = names or peer_names(scenario.peers), witness_names(scenario.witnesses)
    issue(
        folder,
        names,
        start_holdings(scenario).tolist(),
        scenario.threshold,
        environment=scenario.environment,
        rho=scenario.rho,
        only=only,
    )
    return [folder / documents.HOMES / name for name in (*names, *only)]
