"""Trades on Mosquitto with everything on, beside Cashu Nutshell and the floor: `make bench`."""

import json
import statistics
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from floor import unit_costs
from rig import rig

from scripnet.cli.terminal import table

PEERS, REPEATS = 8, 3
# Trades under way at once: how many a run has, for us and for Nutshell.
LOADS = {1: (300, 20), 4: (600, 40), 16: (1500, 64), 128: (3000, 128)}


def median_of(runs):
    return {
        key: statistics.median(run[key] for run in runs)
        for key in runs[0]
        if key != "cpu by process"
    }


@contextmanager
def nutshell(python):
    """Gives a function like `Rig.run`."""
    command = [Path(python).absolute(), Path(__file__).with_name("nutshell.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:

        def run(transfers, under_way):
            print(transfers, under_way, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit("Nutshell stopped"))

        yield run


def measure(python):
    """The two take turns, since a machine's speed drifts."""
    ours, theirs, units = [], [], []
    with rig(PEERS) as network, nutshell(python) as mint:
        for load, (trades, transfers) in LOADS.items():
            print(f"{load} under way", file=sys.stderr)
            runs = [(mint(transfers, load), network.run(trades, load)) for _ in range(REPEATS)]
            theirs.append(median_of([run for run, _ in runs]))
            ours.append(median_of([run for _, run in runs]))
            units.append(unit_costs(network.broker))
    return ours, theirs, median_of(units)


def main(python):
    ours, theirs, units = measure(python)
    slower = units.pop("messages by aiomqtt")
    for load in ours:
        load["floor"] = sum(load[part] * cost for part, cost in units.items())

    def row(label, key, scale=1, digits=1, loads=ours):
        return [label, *(f"{load[key] * scale:,.{digits}f}" for load in loads)]

    table(
        [
            ["trades under way", *LOADS],
            row("trades a second", "rate", digits=0),
            row("median ms", "median", 1000),
            row("99th percentile ms", "p99", 1000),
            row("CPU ms a trade", "cpu", 1000),
            row("floor ms for that work", "floor", 1000),
            row("bytes", "bytes", digits=0),
            *(row(part, part) for part in units),
            row("Nutshell: a second", "rate", loads=theirs),
            row("Nutshell: median ms", "median", 1000, 0, theirs),
            row("Nutshell: failed", "failed", digits=0, loads=theirs),
        ]
    )
    best, their_best = (max(loads, key=lambda load: load["rate"]) for loads in (ours, theirs))
    print("\nBare µs of CPU:", ", ".join(f"{k} {1e6 * v:.0f}" for k, v in units.items()))
    print(f"A message by aiomqtt: {1e6 * slower:.0f} µs.")
    print("Nutshell has a central mint and blind signatures; we, witnesses and a fair exchange.")
    print(f"Best throughput: {best['rate'] / their_best['rate']:.1f} times Nutshell's best.")
    print(f"One trade alone: 1/{theirs[0]['median'] / ours[0]['median']:.1f} of Nutshell's time.")
    print(f"CPU a trade at our best: {best['cpu'] / best['floor']:.2f} times its floor.")


if __name__ == "__main__":
    main(sys.argv[1])
