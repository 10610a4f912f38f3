"""The paper's matching, played by real nodes over a real broker."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripnet.designer.issuing import issue, peer_names
from scripnet.lab.live.coordinator import Coordinator, Station, local_workers
from scripnet.lab.measuring.audit import Audit, audit_running
from scripnet.lab.measuring.measure import Measurement, Outcome, Recorder
from scripnet.lab.measuring.requests import RequestLog, Timing
from scripnet.lab.scenario.matching import Ints, Scenario, Wave, play_rounds, start_holdings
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
    play: Callable[..., Measurement] | None = None,  # in place of the rounds, and called alike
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
        coordinator = Coordinator(
            stations,
            scenario.strategies,
            scenario.functions,
            scenario.names,
            scenario.thresholds.tolist(),
        )
        measurement = (play or _play)(scenario, coordinator, progress, log)
        return Result(measurement, audit_running(coordinator.statuses))


def _play(
    scenario: Scenario,
    coordinator: Coordinator,
    progress: Callable[[int, int], None] | None,
    log: RequestLog | None,
) -> Measurement:
    recorder, barren = Recorder(scenario), 0
    holdings = start_holdings(scenario)
    timings: list[Timing] = []

    def play(clients: Ints, choices: Ints) -> Wave:
        wave, times = _ask_in_turn(coordinator, clients, choices)
        timings.extend(times)
        holdings[:] = settled(coordinator, scenario.tokens)  # the next wave may spend these
        return wave

    if progress:
        progress(0, scenario.rounds)
    for done, (clients, servers, outcomes) in enumerate(play_rounds(scenario, play), 1):
        if log:
            log.add(clients, servers, outcomes, timings.copy())
        timings.clear()
        recorder.add(clients, servers, outcomes, holdings)
        if Outcome.TRADE in outcomes or Outcome.REFUSED in outcomes:
            barren = 0
        elif Outcome.FAILED in outcomes:
            barren += 1
        if barren == _BARREN_ROUNDS:
            raise ScripnetError(f"by round {done} every request was failing: is the broker up?")
        if progress:
            progress(done, scenario.rounds)
    return recorder.result()


def _ask_in_turn(
    coordinator: Coordinator, clients: Ints, choices: Ints
) -> tuple[Wave, list[Timing]]:
    """Each refused client asks its next server. A request lasts as long as its tries together."""
    servers = choices[0].copy()
    outcomes, timings = coordinator.ask_timed(clients, servers)
    for others in choices[1:]:
        if not len(again := np.flatnonzero(outcomes == Outcome.REFUSED)):
            break
        servers[again] = others[again]
        outcomes[again], later = coordinator.ask_timed(clients[again], servers[again])
        for place, (_, more) in zip(again.tolist(), later, strict=True):
            began, took = timings[place]
            timings[place] = began, round((took or 0) + (more or 0), 6)
    return Wave(clients, servers, outcomes), timings


def settled(coordinator: Coordinator, tokens: int) -> Ints:
    """The holdings once no token is under way, or as they stand when that takes too long."""
    deadline = time.monotonic() + _SETTLING
    while (holdings := coordinator.holdings()).sum() != tokens and time.monotonic() < deadline:
        time.sleep(0.002)
    return holdings
