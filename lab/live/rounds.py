"""The paper's matching, played by real nodes over a real broker."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import NamedTuple

from scripnet.designer.issuing import issue, peer_names
from scripnet.lab.live.coordinator import Coordinator, Station, local_workers
from scripnet.lab.measuring.audit import Audit, audit_running
from scripnet.lab.measuring.measure import Measurement, Outcome, Recorder
from scripnet.lab.measuring.requests import RequestLog
from scripnet.lab.scenario.matching import Ints, Scenario, matches, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.node.transport.address import Broker
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput, ScripnetError

Launcher = Callable[[Sequence[Path], str | None], AbstractContextManager[Sequence[Station]]]

_SETTLING = 10.0  # seconds for a round's payments to reach their wallets
_BARREN_ROUNDS = 2


class Result(NamedTuple):
    measurement: Measurement
    audit: Audit


def run_lab(
    scenario: Scenario,
    broker: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    launch: Launcher = local_workers,
    log: RequestLog | None = None,
) -> Result:
    """Issue a throwaway network and measure it, on `broker` or else on the launcher's own."""
    if BEST_RESPONSE in scenario.groups:
        raise BadInput(f"{BEST_RESPONSE} peers exist only in `scripnet simulate`")
    if broker is not None:
        Broker.parse(broker)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scripnet-")), "net")
        names = peer_names(scenario.peers)
        issue(
            folder,
            names,
            start_holdings(scenario).tolist(),
            scenario.threshold,
            environment=scenario.environment,
            rho=scenario.rho,
        )
        homes = [folder / documents.HOMES / name for name in names]
        stations = stack.enter_context(launch(homes, broker))
        coordinator = Coordinator(stations, scenario.strategies, scenario.functions, scenario.names)
        measurement = _play(scenario, coordinator, progress, log)
        return Result(measurement, audit_running(coordinator.statuses))


def _play(
    scenario: Scenario,
    coordinator: Coordinator,
    progress: Callable[[int, int], None] | None,
    log: RequestLog | None,
) -> Measurement:
    recorder, barren = Recorder(scenario), 0
    if progress:
        progress(0, scenario.rounds)
    for done, (clients, servers) in enumerate(matches(scenario), 1):
        outcomes, timings = coordinator.ask_timed(clients, servers)
        if log:
            log.add(clients, servers, outcomes, timings)
        recorder.add(clients, servers, outcomes, _settled(coordinator, scenario.tokens))
        if Outcome.TRADE in outcomes or Outcome.REFUSED in outcomes:
            barren = 0
        elif Outcome.FAILED in outcomes:
            barren += 1
        if barren == _BARREN_ROUNDS:
            raise ScripnetError(f"by round {done} every request was failing: is the broker up?")
        if progress:
            progress(done, scenario.rounds)
    return recorder.result()


def _settled(coordinator: Coordinator, tokens: int) -> Ints:
    """The holdings once no token is under way, or as they stand when that takes too long."""
    deadline = time.monotonic() + _SETTLING
    while (holdings := coordinator.holdings()).sum() != tokens and time.monotonic() < deadline:
        time.sleep(0.002)
    return holdings
