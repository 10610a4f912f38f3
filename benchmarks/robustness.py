"""Whether peers that learn keep what a design promised: the figures of docs/internals/economics.md.

    python benchmarks/robustness.py

In each of 100 random environments, the same `best-response` peers, whose ratios have a spread of
0.1, play two supplies: one designed for that spread, and the default design's. A design is kept if
the last tenth of the run serves nine tenths of what it promised. Exits 1 if fewer than 95 of the
designs with a spread are kept. Takes several minutes.
"""

import sys
import warnings
from contextlib import suppress

import numpy as np

from scripnet.designer import Environment, NoEquilibrium, design
from scripnet.lab import simulate

ENVIRONMENTS = 100
PEERS = 300
ROUNDS = 3000
SPREAD = 0.1


def designs():
    """Both, for each environment that has both."""
    random = np.random.default_rng(1)
    while True:
        place = Environment(*map(float, random.uniform((1.5, 0.8, 0.1), (20, 0.99, 0.5))))
        with suppress(NoEquilibrium):
            yield design(place, peers=PEERS, spread=SPREAD), design(place, peers=PEERS)


def served(plan, seed):
    place = plan.environment
    # The warning that this spread would stop all trade is what the run puts to the test.
    with warnings.catch_warnings(action="ignore"):
        result = simulate(
            ratio=place.ratio,
            beta=place.beta,
            rho=place.rho,
            supply=plan.supply,
            threshold=plan.threshold,
            spread=SPREAD,
            peers=PEERS,
            rounds=ROUNDS,
            seed=seed,
            mix="best-response=100%",
        )
    last = result.by_round[-ROUNDS // 10 :]
    return sum(row["trades"] for row in last) / sum(row["matches"] for row in last)


def main():
    print(f"{'':21}{'with a spread':>18}{'default':>18}")
    print(f"{'ratio':>7}{'beta':>7}{'rho':>7}" + f"{'promised':>9}{'served':>9}" * 2)
    kept = np.zeros(2, int)
    for seed, plans in zip(range(ENVIRONMENTS), designs(), strict=False):
        place = plans[0].environment
        pairs = [(plan.efficiency, served(plan, seed)) for plan in plans]
        kept += [got >= 0.9 * promised for promised, got in pairs]
        figures = "".join(f"{promised:9.3f}{got:9.3f}" for promised, got in pairs)
        print(f"{place.ratio:7.2f}{place.beta:7.3f}{place.rho:7.2f}{figures}", flush=True)
    print(f"Kept, of {ENVIRONMENTS}: {kept[0]} with a spread, {kept[1]} by default.")
    return int(kept[0] < 0.95 * ENVIRONMENTS)


if __name__ == "__main__":
    sys.exit(main())
