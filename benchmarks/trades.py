"""Trades on Mosquitto with everything on, beside Cashu Nutshell and the floor: `make bench`."""

import json
import statistics
import subprocess
import sys
from pathlib import Path

from floor import unit_costs
from rig import rig

from scripnet.cli.output import table

PEERS, REPEATS = 8, 3
LOADS = {1: 300, 16: 2000, 128: 4000}  # trades under way at once: trades a run


def median_of(runs):
    return {
        key: statistics.median(run[key] for run in runs)
        for key in runs[0]
        if key != "cpu by process"
    }


def nutshell(python):
    command = [Path(python).absolute(), Path(__file__).with_name("nutshell.py")]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def main(python):
    with rig(PEERS) as network:
        loads = [
            median_of([network.run(trades, load) for _ in range(REPEATS)])
            for load, trades in LOADS.items()
        ]
        units = median_of([unit_costs(network.broker) for _ in range(REPEATS)])
    theirs = median_of([nutshell(python) for _ in range(REPEATS)])
    slower = units.pop("messages by aiomqtt")
    for load in loads:
        load["floor"] = sum(load[part] * cost for part, cost in units.items())
        load["aiomqtt"] = load["floor"] + load["messages"] * (slower - units["messages"])

    def row(label, key, scale=1, digits=1):
        return [label, *(f"{load[key] * scale:,.{digits}f}" for load in loads)]

    table(
        [
            ["trades under way", *LOADS],
            row("trades a second", "rate", digits=0),
            row("median ms", "median", 1000),
            row("99th percentile ms", "p99", 1000),
            row("CPU ms a trade", "cpu", 1000),
            row("floor ms for that work", "floor", 1000),
            row("the same with aiomqtt", "aiomqtt", 1000),
            row("bytes", "bytes", digits=0),
            *(row(part, part) for part in units),
        ]
    )
    alone, busy = loads[0], loads[-1]
    print("\nBare µs of CPU:", ", ".join(f"{k} {1e6 * v:.0f}" for k, v in units.items()))
    print(f"A message by aiomqtt: {1e6 * slower:.0f} µs.")
    print(f"Nutshell: {theirs['rate']:.1f} a second, {1000 * theirs['median']:.0f} ms alone.")
    print("It has a central mint and blind signatures; we have four witnesses and a fair exchange.")
    print(f"Throughput: {busy['rate'] / theirs['rate']:.1f} times Nutshell's.")
    print(f"One trade alone: 1/{theirs['median'] / alone['median']:.1f} of Nutshell's time.")
    print(
        f"CPU a trade, running freely: {busy['cpu'] / alone['floor']:.2f} times the floor of one "
        f"trade, {busy['cpu'] / busy['floor']:.2f} times that of the batched work."
    )


if __name__ == "__main__":
    main(sys.argv[1])
