"""Whether the design for an app is near the best supply of a fine sweep, and keeps its promise.

As in: app_design.py swarm.py --supplies 1.5,1.75,2,2.25,2.5 --set keep=true --out runs

The fine sweep and the five fresh seeds are plain sweeps among best-responding peers, on seeds that
the design never saw. It exits with 1 if the design is over three points short, or if the mean of
the fresh seeds is under its interval.
"""

import argparse
import math
import sys
import time
from statistics import fmean

from scripnet.lab import design_for_app, sweep

FRESH = range(11, 16)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("app")
    parser.add_argument("--supplies", default=",".join(str(n / 4) for n in range(1, 13)))
    parser.add_argument("--fine-seeds", type=int, default=len(FRESH))
    parser.add_argument("--set", action="append", dest="settings")
    parser.add_argument("--out", help="a folder of runs, to resume from")
    parser.add_argument("--ratio", type=float, default=5)
    parser.add_argument("--half-life", default="132")
    parser.add_argument("--seconds", default="1200")
    parser.add_argument("--peers", type=int, default=20)
    parser.add_argument("--witnesses", type=int, default=4)
    setting = vars(parser.parse_args())
    supplies, seeds = setting.pop("supplies").split(","), FRESH[: setting.pop("fine_seeds")]

    def shares(supply, threshold, seeds):
        peers = {"mix": "best-response=100%", "start": "even", "threshold": threshold}
        rows = sweep("supply", [supply], seeds=seeds, **peers, **setting).rows
        return [row["simulated"] for row in rows]

    began = time.perf_counter()
    plan = design_for_app(**setting, tell=lambda news: print(news, flush=True))
    low, high = plan.interval
    print(
        f"In {time.perf_counter() - began:.0f} s: supply {plan.supply:g}, threshold "
        f"{plan.threshold}, cliff {plan.cliff}. It promises {plan.efficiency:.1%} ({low:.1%} to "
        f"{high:.1%}), and {plan.obedient:.1%} if all obey.",
        flush=True,
    )
    fresh = shares(plan.supply, plan.threshold, FRESH)
    print(f"Fresh seeds: {', '.join(f'{it:.1%}' for it in fresh)}; mean {fmean(fresh):.1%}")
    fine = {}
    for supply in map(float, supplies):
        fine[supply] = fmean(shares(supply, math.ceil(2 * supply), seeds))
        print(f"  supply {supply:<5g} {fine[supply]:.1%}", flush=True)
    short = max(fine.values()) - fmean(fresh[: len(seeds)])
    print(f"On the same {len(seeds)} seeds, the design is {100 * short:.1f} points under the best.")
    return short > 0.03 or fmean(fresh) < low


if __name__ == "__main__":
    sys.exit(main())
