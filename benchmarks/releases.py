"""Whether trades, files and labs have become slower since another release.

    python benchmarks/releases.py OTHER_CHECKOUT OTHER_PYTHON [--turns N] [--parts ...]

The two take turns, since a machine's speed drifts. Each does the work with its own code and its own
benchmarks. How far two equal runs differ is shown beside the ratio: a smaller gap means nothing.
"""

import argparse
import itertools
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

FILE = """
import direct, pathlib, tempfile
folder = stack.enter_context(tempfile.TemporaryDirectory())
file = direct.write_file(pathlib.Path(folder, "big"), 512)
"""
LAB = "lab --peers 64 --rounds 50 -r 5 --beta 0.95 --json"
# What prepares each part, and for each of its cases an expression that gives a speed.
PARTS = {
    "trades": (
        "import rig; network = stack.enter_context(rig.rig(8))",
        {
            "trades a second, alone": "network.run(200, 1)['rate']",
            "trades a second, 128 at once": "network.run(1000, 128)['rate']",
        },
    ),
    "files": (
        FILE,
        {
            "MiB/s through the broker": "direct.fetch([file], False)[0].rate",
            "MiB/s directly": "direct.fetch([file], True)[0].rate",
        },
    ),
    "labs": ("import command", {"labs an hour": f"3600 / command.cost_of(*{LAB.split()})[0]"}),
}
RUNNER = """
import contextlib, sys
with contextlib.ExitStack() as stack:
    exec(sys.argv[1])
    print(0, flush=True)
    for case in sys.stdin:
        print(eval(case), flush=True)
"""


@contextmanager
def runner(checkout, python, prepare):
    """Gives a function that runs one case in that checkout."""
    command = [Path(python).absolute(), "-c", RUNNER, prepare]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(checkout, "benchmarks"), text=True, **pipes) as process:

        def answer():
            return float(process.stdout.readline() or sys.exit(f"the run in {checkout} stopped"))

        def run(case):
            print(case, file=process.stdin, flush=True)
            return answer()

        answer()
        yield run


def compare(theirs, ours, case, turns):
    speeds = {theirs: [], ours: []}
    for turn in range(turns):
        for side in (ours, theirs) if turn % 2 else (theirs, ours):
            speeds[side].append(side(case))
    ratios = [new / old for old, new in zip(*speeds.values(), strict=True)]
    noise = [abs(b / a - 1) for runs in speeds.values() for a, b in itertools.pairwise(runs)]
    return (
        f"{median(speeds[theirs]):7.0f}{median(speeds[ours]):7.0f}{median(ratios):7.2f} "
        f"({min(ratios):.2f} to {max(ratios):.2f}){median(noise):8.0%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    parser.add_argument("python")
    parser.add_argument("--turns", type=int, default=6)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[*PARTS])
    options = parser.parse_args()
    if options.turns < 2:
        parser.error("--turns is at least 2")
    sides = (options.checkout, options.python), (Path(__file__).parents[1], sys.executable)
    print(f"{'':30}  other   this  ratio (range)          equal runs differ by")
    for prepare, cases in map(PARTS.get, options.parts):
        with ExitStack() as stack:
            runners = [stack.enter_context(runner(*side, prepare)) for side in sides]
            for name, case in cases.items():
                print(f"{name:30}{compare(*runners, case, options.turns)}", flush=True)
