"""How long a design takes: the inputs of docs/performance.md.

    python benchmarks/design.py [LOG HALF_LIFE]

"library" is `design()` alone, which is what `issue` and `simulate` pay. "command" is the whole body
of `scripnet design`, with the cliffs, the other equilibria, the price of the margin, what a spread
would leave and the printing, but without starting Python.
Any overflow or invalid operation is an error. Exits 1 if the library's median misses its target.

With a log, such as SNAP's CollegeMsg and 30d, it only compares whole commands, in turns: a design
with all of the model's options against one from that log. It exits 1 if the first takes longer.
"""

import io
import sys
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from statistics import median

from command import cost_of

from scripnet.cli.commands import design as cli
from scripnet.designer import design
from scripnet.designer.options import community

REPEATS = 5
# ratio, beta, target in milliseconds
CASES = [
    ("5", "0.99", 50),
    ("100", "0.99", 50),
    ("5", "0.99999", 1000),
    ("100", "0.99999", 1000),
    ("4..6", "0.99", 50),
    ("4..6", "0.98..0.99", 50),
    ("4..6", "0.99999", 1000),
    ("4..6", "0.9999..0.99999", 1000),
]
# Each of these has a second at beta 0.99.
EXTENSIONS = [{"tries": 3}, {"spread": 0.1}, {"spread": 0.1, "tries": 3}]
EVERYTHING = "--spread 0.1 --popularity 0.5 --activity 0.5 --free-service 0.2 --failure-rate 0.1"


def medians(work):
    """Wall and CPU milliseconds."""
    walls, cpus = [], []
    for _ in range(REPEATS):
        wall, cpu = time.perf_counter(), time.process_time()
        with redirect_stdout(io.StringIO()):
            work()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    return median(walls) * 1000, median(cpus) * 1000


def main():
    warnings.simplefilter("error")
    print(f"{'':46}{'library':>16}{'command':>16}")
    times = f"{'wall':>8}{'CPU':>8}" * 2
    print(f"{'ratio':7}{'beta':17}{'options':22}{times}{'target':>8}  (ms)")
    missed = False
    cases = [(*case, {}) for case in CASES]
    cases += [(r, "0.99", 1000, more) for more in EXTENSIONS for r in ("5", "100", "4..6")]
    for ratio, beta, target, more in cases:
        library = medians(partial(design, community(ratio, beta, 0.5), **more))
        command = medians(partial(cli.design.__wrapped__, ratio=ratio, beta=beta, **more))
        missed |= library[0] > target
        times = "".join(f"{ms:8.1f}" for ms in (*library, *command))
        named = ", ".join(f"{name} {value}" for name, value in more.items())
        print(f"{ratio:7}{beta:17}{named:22}{times}{target:8}{'  missed' * (library[0] > target)}")
    return int(missed)


def beside_log(log, half_life):
    cases = {f"model, beta {b}": f"--beta {b} {EVERYTHING}".split() for b in ("0.95", "0.99")}
    cases["log"] = ["--trace", log, "--half-life", half_life]
    turns = [
        {name: cost_of("design", "-r", "5", "--json", *more)[1] for name, more in cases.items()}
        for _ in range(3)
    ]
    costs = {name: median(turn[name] for turn in turns) for name in cases}
    for name, cpu in costs.items():
        print(f"{name:18}{cpu:5.1f} s of CPU")
    return int(max(costs.values()) > costs["log"])


if __name__ == "__main__":
    sys.exit(beside_log(*sys.argv[1:]) if sys.argv[1:] else main())
