"""Whether peers that learn keep what a design promised: the figures of docs/internals/economics.md.

    python benchmarks/robustness.py [spread | demand] [--seed N] [--margin M]

In each of many random communities, the same `best-response` peers play two supplies: one designed
for the way in which they differ, and one that ignores it. A design is kept if the end of the run
serves nine tenths of what it promised. Exits 1 if too few of the first are kept. Takes minutes.

spread: 100 communities whose ratios have a spread of 0.1, judged on the last tenth. 95 must keep.
demand: 50 that also have a popularity and an activity of 0.1 to 1, judged on the last fifth. 45
must keep. The other design allows for their spread, but not for their demand.
"""

import argparse
import sys
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from scripnet.designer import Environment, NoEquilibrium, design
from scripnet.lab import simulate

SPREAD = {"spread": 0.1}
REQUESTS = 300_000  # in a run with unequal demand


class Trial(NamedTuple):
    communities: int
    needed: int
    peers: int
    judged: float  # the share of the run, at its end


TRIALS = {"spread": Trial(100, 95, 300, 0.1), "demand": Trial(50, 45, 200, 0.2)}


def communities(name, seed, margin):
    """The conditions and both designs, for each community that has both."""
    random, peers = np.random.default_rng(seed), TRIALS[name].peers
    while True:
        place = Environment(*map(float, random.uniform((1.5, 0.8, 0.1), (20, 0.99, 0.5))))
        real, assumed = SPREAD, {}
        if name == "demand":
            popularity, activity = map(float, random.uniform(0.1, 1, 2))
            real, assumed = SPREAD | {"popularity": popularity, "activity": activity}, SPREAD
        with suppress(NoEquilibrium):
            heeding = design(place, margin=margin, peers=peers, **real)
            yield real, heeding, design(place, peers=peers, **assumed)


def served(trial, plan, real, seed):
    place = plan.environment
    rounds = round(REQUESTS / place.rho / trial.peers) if "activity" in real else 3000
    # The warning that these conditions would stop all trade is what the run puts to the test.
    with warnings.catch_warnings(action="ignore"):
        result = simulate(
            ratio=place.ratio,
            beta=place.beta,
            rho=place.rho,
            supply=plan.supply,
            threshold=plan.threshold,
            peers=trial.peers,
            rounds=rounds,
            seed=seed,
            mix="best-response=100%",
            **real,
        )
    last = result.by_round[-round(rounds * trial.judged) :]
    return sum(row["trades"] for row in last) / sum(row["matches"] for row in last)


def holds(name, seed, margin):
    trial, kept = TRIALS[name], np.zeros(2, int)
    print(f"{'':35}{'designed for it':>18}{'ignoring it':>18}")
    print("  ratio   beta    rho   pop.   act." + f"{'promised':>9}{'served':>9}" * 2)
    drawn = zip(range(trial.communities), communities(name, seed, margin), strict=False)
    for number, (real, *plans) in drawn:
        place = plans[0].environment
        pairs = [(plan.efficiency, served(trial, plan, real, number)) for plan in plans]
        kept += [got >= 0.9 * promised for promised, got in pairs]
        print(
            f"{place.ratio:7.2f}{place.beta:7.3f}{place.rho:7.2f}"
            + "".join(f"{real.get(each, 0):7.2f}" for each in ("popularity", "activity"))
            + "".join(f"{promised:9.3f}{got:9.3f}" for promised, got in pairs),
            flush=True,
        )
    print(f"Kept, of {trial.communities}: {kept[0]} designed for the {name}, {kept[1]} not.")
    return kept[0] >= trial.needed


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("trial", nargs="?", choices=TRIALS)
    parser.add_argument("--seed", type=int, default=1, help="of the communities")
    parser.add_argument("--margin", type=float, help="of the first design, in place of its own")
    given = parser.parse_args()
    names = [given.trial] if given.trial else TRIALS
    failed = [name for name in names if not holds(name, given.seed, given.margin)]
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
