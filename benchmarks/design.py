"""How long a design takes: the inputs of docs/performance.md.

    python benchmarks/design.py

"library" is `design()` alone. "command" is the whole body of `scripnet design`, with the cliff, the
other equilibria, the price of the margin, what a spread would leave and the printing, but without
starting Python.
Any overflow or invalid operation is an error. Exits 1 if a median misses its target.
"""

import io
import sys
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from statistics import median

from scripnet.cli.commands import design as cli
from scripnet.designer import design
from scripnet.designer.options import community

REPEATS = 15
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
        command = medians(partial(cli.design, ratio, beta, **more))
        missed |= command[0] > target
        times = "".join(f"{ms:8.1f}" for ms in (*library, *command))
        named = ", ".join(f"{name} {value}" for name, value in more.items())
        print(f"{ratio:7}{beta:17}{named:22}{times}{target:8}{'  missed' * (command[0] > target)}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
