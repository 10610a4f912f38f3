"""Carries out an experiment in this process, and again as a baseline, until it is interrupted."""

import asyncio
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from scripnet.designer.model.environment import MAX_THRESHOLD
from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts.pool import Hosts
from scripnet.lab.limits import require_fit
from scripnet.lab.measures.baseline import Baseline
from scripnet.lab.measures.counts import RequestLog
from scripnet.lab.measures.run import Run
from scripnet.lab.measures.timing import Stopwatch
from scripnet.lab.runners import arrays, network
from scripnet.lab.runners.apps import AppPlay
from scripnet.lab.runners.matches import MatchPlay, Progress
from scripnet.lab.scenario.scenario import Ints
from scripnet.lab.traces.demand import generate
from scripnet.lab.traces.reader import Trace
from scripnet.lab.traces.replay import replay
from scripnet.node.strategy import worthless_tokens
from scripnet.protocol.errors import BadInput, ScripnetError

Tell = Callable[[str], None]

_MOST_RUNS = 6
_MOST_TOKENS = 500_000  # in all the wallets of one run
_GROWTH = 4  # the factor by which a peer that ran short gets more


def perform_here(
    experiment: Experiment, progress: Progress, tell: Tell, virtual: Hosts | None = None
) -> Run:
    """Make one run in this process.

    Only a worker passes `virtual` hosts, since the virtual clock patches its whole process for
    good.
    """
    require_fit(experiment)
    if experiment.scenario.draws_demand:  # only now, since a sweep changes a planned run's seed
        experiment = replace(experiment, workload=generate(experiment.scenario))
    scenario, workload = experiment.scenario, experiment.workload
    log = RequestLog() if experiment.keeps_requests else None
    if experiment.place != "arrays":
        with network.running(experiment, tell, virtual) as nodes:
            finished = _run_among_nodes(nodes, experiment, log, progress)
            finished = replace(finished, ran_short=nodes.ran_short(), readings=nodes.pool.readings)
    else:
        with worthless_tokens() if scenario.unbound else nullcontext():
            if isinstance(workload, Trace):
                finished = Run(replay(scenario, workload, progress, log), experiment.command)
            else:
                progress(0, scenario.rounds)
                finished = Run(arrays.simulate(scenario, progress, log), experiment.command)
    return replace(finished, names=scenario.names or None, requests=log, place=experiment.place)


def _run_among_nodes(
    nodes: network.LabNetwork,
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


# Runs an experiment again as a baseline, in which tokens never limit trade.
#
# Every strategy is then shown an empty wallet, so that no ceiling is ever reached. On arrays a
# request needs no token. Real nodes still pay, so each is issued enough tokens, and the run is
# repeated with more if any ran short. See docs/internals/methods.md.


def perform_with_baseline(experiment: Experiment, once: Callable[[Experiment], Run]) -> Run:
    """The experiment's run, with its baseline if it asks for one. `once` makes a single run."""
    run = once(experiment)
    if not experiment.baseline:
        return run
    try:
        baseline, its_run = _baseline(experiment, run, once)
        return replace(run, baseline=baseline, baseline_run=its_run)
    except ScripnetError as error:
        kind = BadInput if isinstance(error, BadInput) else ScripnetError
        raise kind(f"in the baseline, {error}") from error


def _baseline(
    experiment: Experiment, paid: Run, once: Callable[[Experiment], Run]
) -> tuple[Baseline, Run]:
    unbound = replace(experiment.scenario, unbound=True, start="steady")
    experiment = replace(experiment, scenario=unbound, baseline=False)
    if experiment.place == "arrays":
        run = once(experiment)
        return Baseline(run.measurement), run
    purses, runs = _within_limits(_likely_need(paid)), 0
    while True:
        run = once(replace(experiment, scenario=replace(unbound, purses=tuple(purses.tolist()))))
        runs += 1
        more = _within_limits(_raised(purses, run)) if run.ran_short else purses
        if runs == _MOST_RUNS or more.sum() <= purses.sum():
            counts = runs, int(purses.sum()), len(run.ran_short)
            failures = tuple(f"{what}: {detail}" for what, detail in run.failures.items())
            return Baseline(run.measurement, *counts, failures, run.pace), run
        purses = more


def _likely_need(run: Run) -> Ints:
    """The tokens that each peer would need to pay for all its requests, with some to spare.

    That is its requests less what it earned by serving. The spare tokens allow for bad luck.
    """
    accounts = run.measurement.accounts
    lacking = np.maximum(accounts.asked - accounts.served, 0)
    need: Ints = (lacking + 3 * np.sqrt(accounts.asked) + 8).astype(np.int64)
    return need


def _raised(purses: Ints, run: Run) -> Ints:
    """Larger starting holdings for the next attempt, above all for the peers that ran short.

    An app that waits for tokens hides its demand, so the median peer's demand is used as a hint.
    """
    raised, short = np.maximum(purses, _likely_need(run)), list(run.ran_short)
    typical = int(np.median(run.measurement.accounts.asked))
    raised[short] = np.maximum(raised[short], np.maximum(_GROWTH * purses[short], 2 * typical))
    return raised


def _within_limits(purses: Ints) -> Ints:
    purses = np.minimum(purses, MAX_THRESHOLD)
    return np.maximum(purses * min(1, _MOST_TOKENS / purses.sum()), 1).astype(np.int64)


@contextmanager
def interruptible() -> Iterator[None]:
    """Have Ctrl-C raise KeyboardInterrupt within the block, even under a running event loop.

    The loop's own handler only cancels a task, which would not be noticed until the run ended.
    """
    before = signal.getsignal(signal.SIGINT)
    if not (callable(before) and _in_the_main_loop()):
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _in_the_main_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return threading.current_thread() is threading.main_thread()
