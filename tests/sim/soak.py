"""Run many seeds: `soak.py 10000 --first 500 --jobs 2`. Replay one: `soak.py --seed 7`."""

import argparse
import json
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))


def trade(plan, seed):
    from sim.world import run

    world = run(seed, **plan)
    seen = world.roads.seen if world.roads else {}
    carried = {f"carrier {what}": number for what, number in seen.items()}
    counts = Counter(carried, purchases=len(world.oracle.bought), cheats=len(world.oracle.cheats))
    return counts + world.oracle.seen


def renew(plan, seed):
    from sim.renewal.world import run  # release 1 runs this file too, and could not import it

    return run(seed, **plan).oracle.seen


def attempt(live, seed):
    began = time.process_time()
    try:
        return seed, live(seed), time.process_time() - began
    except Exception as error:
        print("".join(traceback.format_exception_only(error)), flush=True)
        return seed, None, time.process_time() - began


def soak(live, seeds, jobs):
    total, failed, seconds = Counter(), [], 0
    with multiprocessing.Pool(jobs) as pool:
        for seed, counts, cost in pool.imap_unordered(partial(attempt, live), seeds, 10):
            total.update(counts)
            failed += [seed] * (counts is None)
            seconds += cost
    print(", ".join(f"{what} {number}" for what, number in sorted(total.items())))
    print(f"{seconds / len(seeds):.2f} s of CPU a seed")
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed", *sorted(failed))
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--jobs", type=int, help="processes; by default one a core")
    parser.add_argument("--renew", action="store_true", help="simulate renewals")
    parser.add_argument("--plan", type=json.loads, default={}, help="keywords of `run`, as JSON")
    options = parser.parse_args()
    live = partial(renew if options.renew else trade, options.plan)
    if options.seed is None:
        seeds = range(options.first, options.first + options.seeds)
        sys.exit(bool(soak(live, seeds, options.jobs)))
    try:
        live(options.seed)
    except Exception as error:
        print(*getattr(error, "diary", ()), sep="\n")
        raise
    print("1 passed, 0 failed")
