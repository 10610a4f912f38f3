"""Run many simulator seeds: `soak.py 10000 --first 500`. Replay one: `soak.py --seed 7`."""

import argparse
import multiprocessing
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from sim.world import World, run


def attempt(kind, seed):
    try:
        world = run(seed, kind)
    except Exception as error:
        print("".join(traceback.format_exception_only(error)), flush=True)
        return Counter(failed=1)

    return Counter(passed=1, purchases=len(world.oracle.bought), cheats=len(world.oracle.cheats))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--renew", action="store_true", help="renew each network in mid-storm")
    options = parser.parse_args()
    kind = World
    if options.renew:  # release 1 runs this too, and could not import it
        from sim.renewal import Renewed

        kind = Renewed
    if options.seed is not None:
        run(options.seed, kind)
        total = Counter(passed=1)
    else:
        seeds = range(options.first, options.first + options.seeds)
        with multiprocessing.Pool(options.jobs) as pool:
            total = sum(pool.imap_unordered(partial(attempt, kind), seeds, 20), Counter())
        print(f"{total['purchases']} purchases, {total['cheats']} cheats proven")
    print(f"{total['passed']} passed, {total['failed']} failed")
    sys.exit(bool(total["failed"]))
