"""Time and peak memory of `scripnet simulate --trace` on ten million rows.

    python benchmarks/trace.py [ROWS]      (Linux or macOS)

The trace is made up: 100,000 peers of very unequal activity, with times out of order. Each case is
the whole command in a process of its own. It exits 1 if one takes a minute or 500 MB.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from command import cost_of

ROWS, PEERS, BLOCK = 10_000_000, 100_000, 100_000
SECONDS, MEGABYTES = 60, 500
CASES = {"spaces": (" ", False), "CSV with dates": (",", True)}


def write(path, rows, separator, dates):
    random = np.random.default_rng(1)
    names = np.array([f"member{peer}" for peer in range(PEERS)], object)
    with path.open("w") as file:
        file.write(separator.join(["client", "server", "time"]) + "\n")
        for first in range(0, rows, BLOCK):
            size = min(BLOCK, rows - first)
            clients, servers = names[(PEERS * random.random((2, size)) ** 3).astype(int)]
            times = random.integers(1_600_000_000, 1_700_000_000, size)
            times = (times.astype("datetime64[s]") if dates else times).astype(str).tolist()
            lines = map(separator.join, zip(clients, servers, times, strict=True))
            file.write("\n".join(lines) + "\n")


def measure(path):
    options = "--supply", "3", "--threshold", "6", "--json"
    *cost, report = cost_of("simulate", "--trace", str(path), *options)
    return *cost, report["matches"]


def main(rows=ROWS):
    within = True
    with tempfile.TemporaryDirectory() as folder:
        for name, form in CASES.items():
            write(path := Path(folder, "trace.txt"), int(rows), *form)
            seconds, cpu, megabytes, requests = measure(path)
            cost = f"{seconds:5.1f} s ({cpu:.1f} s of CPU) {megabytes:4.0f} MB"
            print(f"{name:15}{cost}  {requests:,} requests", flush=True)
            within &= seconds < SECONDS and megabytes < MEGABYTES
    if not within:
        sys.exit(f"A case is over its budget of {SECONDS} s and {MEGABYTES} MB.")


if __name__ == "__main__":
    main(*sys.argv[1:])
