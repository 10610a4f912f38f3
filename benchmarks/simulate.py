"""Time and peak memory of `scripnet simulate` with 1,000,000 peers for 100 rounds.

    python benchmarks/simulate.py      (Linux or macOS)

Each case is the whole command in a process of its own, start-up and JSON included.
It exits 1 if the plain case takes 10 s or 300 MB.
"""

import json
import os
import subprocess
import sys
import time

COMMAND = "simulate --peers 1000000 --rounds 100 -r 5 --beta 0.95 --json"
CASES = {
    "plain": "",
    "mixed": "--mix free-rider=1%,altruist=1%,hoarder=1%",
    "learning": "--mix best-response=100%",
}
SECONDS, MEGABYTES = 10, 300


def measure(options):
    line = [sys.executable, "-m", "scripnet.cli", *COMMAND.split(), *options.split()]
    began = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        sys.exit(f"{' '.join(line)} failed")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return seconds, usage.ru_utime + usage.ru_stime, megabytes, json.loads(output)["efficiency"]


def main():
    within = True
    for name, options in CASES.items():
        seconds, cpu, megabytes, efficiency = measure(options)
        cost = f"{seconds:5.1f} s ({cpu:.1f} s of CPU) {megabytes:4.0f} MB"
        print(f"{name:9}{cost}  efficiency {efficiency:.4f}", flush=True)
        within &= name != "plain" or (seconds < SECONDS and megabytes < MEGABYTES)
    if not within:
        sys.exit(f"The plain case is over its budget of {SECONDS} s and {MEGABYTES} MB.")


if __name__ == "__main__":
    main()
