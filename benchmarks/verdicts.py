"""How often each printed verdict and interval is wrong, with and without a true difference.

`verdicts.py [prediction] [groups] [baseline] [app]`; with no argument, all of them.
The truth for a setting is its mean over all the seeds. docs/internals/methods.md has the results.
"""

import asyncio
import random
import sys
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from scripnet import lab
from scripnet.designer import Environment
from scripnet.lab.measures.baseline import judge
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.scenario import Scenario
from scripnet.node import ScripnetError

SEEDS, APP_SEEDS, SWEEPS = 300, 100, 2000


def row(*cells):
    """Print a line of a Markdown table. A list of flags is shown as the share that are true."""
    shown = (f"{np.mean(cell):.1%}" if isinstance(cell, list) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)


def runs(scenario):
    return [simulate(replace(scenario, seed=seed)) for seed in range(SEEDS)]


def misses(interval, truth):
    return interval is not None and not interval[0] <= truth <= interval[1]


def prediction():
    """How often a run is called above or below a prediction that is right, or 5 points too high."""
    row("Peers", "Tokens", "Threshold", "ρ", "Rounds", "Too short", "Wrong", "Finds 5 points")
    for peers, tokens, threshold, rho, rounds in [
        (2, 2, 1, 0.5, 200),
        (8, 16, 3, 0.5, 200),
        (16, 43, 6, 0.5, 200),
        (16, 43, 6, 0.5, 50),
        (16, 43, 6, 0.1, 200),
        (16, 112, 15, 0.5, 200),
        (200, 540, 6, 0.5, 200),
        (16, 300, 37, 0.5, 200),
    ]:
        done = runs(Scenario(peers, tokens, threshold, rounds, rho=rho))
        wrong, found = (
            [not run.too_short and misses(run.interval, run.predicted + off) for run in done]
            for off in (0, 0.05)
        )
        row(peers, tokens, threshold, rho, rounds, [run.too_short for run in done], wrong, found)


def groups():
    """How often a group's interval misses its mean over all seeds."""
    row("Peers", "Group", "bought", "served", "payoff")
    for peers, size in [(16, 2), (16, 3), (200, 20)]:
        mix = ("free-rider", size), ("altruist", size)
        stakes = Environment(5, 0.95)
        done = runs(Scenario(peers, round(2.7 * peers), 6, 100, environment=stakes, mix=mix))
        for same in zip(*(run.groups for run in done), strict=True):
            missed = []
            for figure in ("bought", "served", "payoff"):
                estimates = [getattr(group, figure) for group in same]
                truth = np.mean([estimate.mean for estimate in estimates])
                missed.append([misses(estimate.interval, truth) for estimate in estimates])
            row(peers, f"{same[0].peers} {same[0].strategy}", *missed)


def is_false(verdict, bought, served):
    """Whether a verdict given with no ratio is false of these true changes."""
    if verdict.outcome == "unclear":
        return False
    if verdict.outcome in ("less_work", "more_work"):
        return verdict.work != np.sign(served)
    low, high = verdict.break_even_interval or (1, 1)
    sign = 1 if verdict.outcome in ("gained", "gained_above") else -1
    if sign * bought < 0 or sign * (high * bought - served) < 0:
        return True
    return low > 1 and sign * (low * bought - served) > 0


def rates(label, samples, bought, served, step):
    """A row for the verdicts on `samples`, whose true means are `bought` and `served`."""

    def outcomes(ratio):
        return [judge(b, s, ratio * b - s, step).outcome for b, s in samples]

    even = served / bought  # at this ratio tokens truly make no difference
    doubled, truth = outcomes(2 * even), "gained" if bought > 0 else "lost"
    unknown = [judge(b, s, None, step) for b, s in samples]
    row(
        *label,
        [outcome != "unclear" for outcome in outcomes(even)],
        [outcome == truth for outcome in doubled],
        [outcome not in (truth, "unclear") for outcome in doubled],
        [is_false(verdict, bought, served) for verdict in unknown],
        [verdict.outcome == "unclear" for verdict in unknown],
    )


def baseline():
    """The verdicts on a group that serves, in a network of which 30% ride free."""
    row("Group", "Rounds", "Judged over", "False", "Found", "Reversed", "No -r: false", "unclear")
    draw = np.random.default_rng(0)
    for peers, size, supply, threshold, rounds in [
        (20, 2, 3, 6, 15),
        (20, 3, 3, 6, 60),
        (20, 14, 3, 6, 15),
        (20, 14, 3, 6, 60),
        (20, 14, 6, 14, 60),
        (200, 140, 3, 6, 60),
    ]:
        riders = peers * 3 // 10
        paid = Scenario(peers, supply * peers, threshold, rounds, mix=(("free-rider", riders),))
        pairs = list(zip(runs(paid), runs(replace(paid, unbound=True)), strict=True))
        group = slice(riders, riders + size)
        bought = np.array([(a.accounts.bought - b.accounts.bought)[group] for a, b in pairs])
        served = np.array([(a.accounts.served - b.accounts.served)[group] for a, b in pairs])
        label, truth = (
            (f"{size} of {peers}, supply {supply}", rounds),
            (bought.mean(), served.mean()),
        )
        rates((*label, "its peers"), list(zip(bought, served, strict=True)), *truth, 1)
        for seeds in (2, 5) if rounds == 15 else ():
            drawn = [draw.choice(SEEDS, seeds, replace=False) for _ in range(SWEEPS)]
            sweeps = [(bought[each].mean(axis=1), served[each].mean(axis=1)) for each in drawn]
            rates((*label, f"{seeds} seeds"), sweeps, *truth, 1 / size)


async def equal(node, rate=1):
    node.service("work")(lambda argument: b"")
    while True:
        await asyncio.sleep(random.expovariate(rate))
        with suppress(ScripnetError):
            await node.request("work", b"", tries=3)


async def unequal(node):
    """Each seed draws other rates, which is noise that no single run can see."""
    await equal(node, random.uniform(0.2, 1.8))


def app():
    """How often the interval of an app's efficiency misses the mean over all seeds."""
    setting = {"peers": 6, "seconds": 20, "supply": 2, "threshold": 3, "mix": "free-rider=1"}
    row("App", "Too short", "Missed")
    for main in (equal, unequal):
        done = [lab.simulate(app=main, seed=seed, **setting) for seed in range(APP_SEEDS)]
        truth = np.mean([run.efficiency for run in done])
        missed = [misses(run.interval, truth) for run in done]
        row(main.__name__, [run.too_short for run in done], missed)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this protocol is no equilibrium")
    for part in sys.argv[1:] or ["prediction", "groups", "baseline", "app"]:
        globals()[part]()
