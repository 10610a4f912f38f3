"""The paper's matching, played by real nodes over a real broker."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuing import issue, peer_names, witness_names
from scripnet.lab.live.coordinator import Coordinator, Station, local_workers
from scripnet.lab.live.pipeline import Pipeline, Request, settled
from scripnet.lab.measuring.audit import Audit, audit_running
from scripnet.lab.measuring.measure import Absence, Absences, Measurement, Outcome, Recorder
from scripnet.lab.measuring.requests import RequestLog
from scripnet.lab.scenario.matching import Scenario, matches, spells, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.node.transport.address import Broker
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput, ScripnetError

Launcher = Callable[[Sequence[Path], str | None], AbstractContextManager[Sequence[Station]]]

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
    absences = np.zeros(len(Absences._fields), np.int64)
    if progress:
        progress(0, scenario.rounds)
    for done, (online, ended) in enumerate(_rounds(scenario, coordinator), 1):
        outcomes = np.array([each.outcome for each in ended], np.int8)
        for each in ended:
            holdings[list(each.holdings)] = list(each.holdings.values())
        if done == scenario.rounds:
            holdings = settled(coordinator, scenario.tokens)
        if ended:  # else every client was away
            clients, servers = np.array([(each.client, each.server) for each in ended]).T
            if log:
                log.add(clients, servers, outcomes, [each.timing for each in ended])
            absences += _absences(outcomes, online[servers])
            recorder.add(clients, servers, _plain(outcomes), holdings)
            played += 1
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


def _rounds(
    scenario: Scenario, coordinator: Coordinator
) -> Iterator[tuple[NDArray[np.bool_], list[Request]]]:
    """Who was online in each round, and its requests. Rounds overlap until that changes."""
    pipeline = Pipeline(coordinator, start_holdings(scenario))
    drawn = (
        (client, servers[place :: len(clients)].tolist())
        for clients, servers in matches(scenario)
        for place, client in enumerate(clients.tolist())
    )
    for who, same in groupby(each.tobytes() for each in islice(spells(scenario), scenario.rounds)):
        online, rounds = np.frombuffer(who, np.bool_), sum(1 for _ in same)
        if scenario.uptime < 1:
            settled(coordinator, scenario.tokens)
            coordinator.attend(online)
        requests = pipeline.play(
            (client, servers if online[client] else ())
            for client, servers in islice(drawn, rounds * scenario.pairs)
        )
        for _ in range(rounds):
            yield online, [each for each in islice(requests, scenario.pairs) if each.servers]


def _plain(outcomes: NDArray[np.int8]) -> NDArray[np.int8]:
    return np.where(np.isin(outcomes, list(Absence)), Outcome.FAILED, outcomes).astype(np.int8)


def _absences(outcomes: NDArray[np.int8], server_online: NDArray[np.bool_]) -> Absences:
    met = _plain(outcomes[server_online & (outcomes != Outcome.HOARDED)])
    no_server, no_witnesses = (int((outcomes == absence).sum()) for absence in Absence)
    return Absences(no_server, no_witnesses, len(met), int((met == Outcome.FAILED).sum()))
