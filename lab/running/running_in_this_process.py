"""Carries out an experiment in this process."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from scripnet.lab.experiment_record import Experiment
from scripnet.lab.live.sending_orders_to_hosts import Hosts
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.measuring.latency_and_cpu_load import Stopwatch
from scripnet.lab.measuring.request_table import RequestLog
from scripnet.lab.simulation import rounds_on_arrays
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import replay
from scripnet.lab.workloads import lab_network_lifecycle
from scripnet.lab.workloads.apps import AppPlay
from scripnet.lab.workloads.rounds_and_traces import MatchPlay, Progress
from scripnet.node.best_response_strategy import worthless_tokens

Tell = Callable[[str], None]


def perform_here(
    experiment: Experiment, progress: Progress, tell: Tell, virtual: Hosts | None = None
) -> Run:
    """Make one run in this process.

    Only a worker passes `virtual` hosts, since the virtual clock patches its whole process for
    good.
    """
    scenario, workload = experiment.scenario, experiment.workload
    log = RequestLog() if experiment.keeps_requests else None
    if experiment.place != "arrays":
        with lab_network_lifecycle.running(experiment, tell, virtual) as nodes:
            finished = _run_among_nodes(nodes, experiment, log, progress)
            finished = replace(finished, ran_short=nodes.ran_short())
    else:
        with worthless_tokens() if scenario.unbound else nullcontext():
            if isinstance(workload, Trace):
                finished = Run(replay(scenario, workload, progress, log), experiment.command)
            else:
                progress(0, scenario.rounds)
                finished = Run(
                    rounds_on_arrays.simulate(scenario, progress, log), experiment.command
                )
    return replace(finished, names=scenario.names or None, requests=log, place=experiment.place)


def _run_among_nodes(
    nodes: lab_network_lifecycle.LabNetwork,
    experiment: Experiment,
    log: RequestLog | None,
    progress: Progress,
) -> Run:
    scenario, workload = experiment.scenario, experiment.workload
    stopwatch = Stopwatch(nodes.pool.now)
    if app := experiment.app:
        playing = AppPlay(nodes, scenario, app, stopwatch, log)
        playing.play(progress)
        pace = nodes.stop()
        measured = playing.measure()
        audit, logs = nodes.audit(), playing.logs()
        return Run(measured, experiment.command, None, audit, log, logs, stopwatch.result(), pace)
    matching = MatchPlay(nodes, scenario, stopwatch, log)
    if isinstance(workload, Trace):
        matched = matching.trace(workload, progress)
    else:
        matched = matching.rounds(progress)
    stopwatch.stop()
    pace, audit = nodes.stop(), nodes.audit()
    return Run(matched, experiment.command, None, audit, log, None, stopwatch.result(), pace)
