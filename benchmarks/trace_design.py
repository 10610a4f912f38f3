"""How the time of `scripnet design --trace` grows with the log.

    python benchmarks/trace_design.py [ROWS]      (Linux or macOS)

The logs are made up, of ROWS rows and ten times as many. The larger has ten times the peers over
the same year, so the two have about the same design. Each case is the whole command in a process of
its own. It exits 1 if the larger takes over twelve times the CPU.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from command import cost_of

ROWS, ROWS_A_PEER, MOST_GROWTH = 10_000, 30, 12


def write(path, rows):
    random = np.random.default_rng(1)
    clients, servers = (rows // ROWS_A_PEER * random.random((2, rows)) ** 2).astype(int)
    times = 1_700_000_000 + random.integers(365 * 86400, size=rows)
    table = np.column_stack([clients, servers, times])
    np.savetxt(path, table, "%d", header="client server time", comments="")


def main(rows=ROWS):
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (int(rows), 10 * int(rows)):
            write(path := Path(folder, "log.txt"), size)
            options = "-r", "5", "--half-life", "90d", "--json"
            seconds, cpu, megabytes, plan = cost_of("design", "--trace", str(path), *options)
            cost = f"{seconds:5.1f} s ({cpu:.1f} s of CPU) {megabytes:4.0f} MB"
            print(f"{size:9,} rows {cost}  supply {plan['supply']:g}", flush=True)
            costs.append(cpu)
    print(f"Ten times the rows take {costs[1] / costs[0]:.1f} times the CPU.")
    if costs[1] > MOST_GROWTH * costs[0]:
        sys.exit(f"That is over {MOST_GROWTH}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
