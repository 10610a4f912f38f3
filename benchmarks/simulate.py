"""Time and peak memory of `scripnet simulate` with 1,000,000 peers for 100 rounds.

    python benchmarks/simulate.py      (Linux or macOS)

Each case is the whole command in a process of its own, start-up and JSON included.
It exits 1 if the plain case takes 10 s or 300 MB.
"""

import sys

from command import cost_of

COMMAND = "simulate --peers 1000000 --rounds 100 -r 5 --beta 0.95 --json"
CASES = {
    "plain": "",
    "mixed": "--mix free-rider=1%,altruist=1%,hoarder=1%",
    "learning": "--mix best-response=100%",
}
SECONDS, MEGABYTES = 10, 300


def measure(options):
    *cost, report = cost_of(*COMMAND.split(), *options.split())
    return *cost, report["efficiency"]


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
