"""The paper's matching, played by real nodes over a real broker."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuing import issue, peer_names, witness_names
from scripnet.lab.live.coordinator import Coordinator, Station, local_workers
from scripnet.lab.measuring.audit import Audit, audit_running
from scripnet.lab.measuring.measure import Absence, Absences, Measurement, Outcome, Recorder
from scripnet.lab.measuring.requests import RequestLog, Timing
from scripnet.lab.scenario.matching import Ints, Scenario, Wave, play_rounds, spells, start_holdings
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
        names, only = peer_names(scenario.peers), witness_names(scenario.witnesses)
        issue(
            folder,
            names,
            start_holdings(scenario).tolist(),
            scenario.threshold,
            environment=scenario.environment,
            rho=scenario.rho,
            only=only,
        )
        homes = [folder / documents.HOMES / name for name in (*names, *only)]
        stations = stack.enter_context(launch(homes, broker))
        coordinator = Coordinator(
            stations,
            scenario.strategies,
            scenario.functions,
            scenario.names,
            scenario.thresholds.tolist(),
            scenario.witnesses,
        )
        measurement = (play or _play)(scenario, coordinator, progress, log)
        return Result(measurement, audit_running(coordinator.statuses))


def _play(
    scenario: Scenario,
    coordinator: Coordinator,
    progress: Callable[[int, int], None] | None,
    log: RequestLog | None,
) -> Measurement:
    recorder, barren, played = Recorder(scenario), 0, 0
    holdings = start_holdings(scenario)
    timings: list[Timing] = []
    online, presences = np.ones(scenario.peers, np.bool_), spells(scenario)
    absences = np.zeros(len(Absences._fields), np.int64)

    def attend() -> None:
        if ((due := next(presences)) != online).any():
            coordinator.attend(due)
            online[:] = due

    def play(clients: Ints, choices: Ints) -> Wave:
        asking = online[clients]
        wave, times = _ask_in_turn(coordinator, clients[asking], choices[:, asking])
        timings.extend(times)
        holdings[:] = settled(coordinator, scenario.tokens)  # the next wave may spend these
        return wave

    if progress:
        progress(0, scenario.rounds)
    rounds = play_rounds(scenario, play)
    for done in range(1, scenario.rounds + 1):
        attend()
        clients, servers, outcomes = next(rounds)
        if len(clients):  # else every client was away
            if log:
                log.add(clients, servers, outcomes, timings.copy())
            absences += _absences(outcomes, online[servers])
            recorder.add(clients, servers, _plain(outcomes), holdings)
            played += 1
        timings.clear()
        if Outcome.TRADE in outcomes or Outcome.REFUSED in outcomes:
            barren = 0
        elif Outcome.FAILED in outcomes:
            barren += 1
        if barren == _BARREN_ROUNDS:
            raise ScripnetError(f"by round {done} every request was failing: is the broker up?")
        if progress:
            progress(done, scenario.rounds)
    if scenario.uptime == 1:
        return recorder.result()
    if not played:
        raise ScripnetError("no client was online in any round: raise --uptime or --rounds")
    return replace(recorder.result(), absences=Absences(*absences.tolist()), settled=None)


def _plain(outcomes: NDArray[np.int8]) -> NDArray[np.int8]:
    return np.where(np.isin(outcomes, list(Absence)), Outcome.FAILED, outcomes).astype(np.int8)


def _absences(outcomes: NDArray[np.int8], server_online: NDArray[np.bool_]) -> Absences:
    met = _plain(outcomes[server_online & (outcomes != Outcome.HOARDED)])
    no_server, no_witnesses = (int((outcomes == absence).sum()) for absence in Absence)
    return Absences(no_server, no_witnesses, len(met), int((met == Outcome.FAILED).sum()))


def _ask_in_turn(
    coordinator: Coordinator, clients: Ints, choices: Ints
) -> tuple[Wave, list[Timing]]:
    """A client whose server refuses or is away asks its next. The tries' times are added up."""
    servers = choices[0].copy()
    outcomes, timings = coordinator.ask_timed(clients, servers)
    for others in choices[1:]:
        unserved = (outcomes == Outcome.REFUSED) | (outcomes == Absence.NO_SERVER)
        if not len(again := np.flatnonzero(unserved)):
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
