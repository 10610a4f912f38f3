"""A whole `scripnet lab`, beside another installed release: `labs.py THAT_VENV/bin/python`."""

import statistics
import sys

from command import cost_of

LAB = ["lab", "--peers", "64", "--rounds", "150", "-r", "5", "--beta", "0.95", "--json"]
REPEATS = 3


def main(other):
    ratios = []
    for _ in range(REPEATS):  # in turn, since a machine's speed drifts
        theirs, ours = (cost_of(*LAB, python=python) for python in (other, sys.executable))
        assert ours[-1]["holdings"] == theirs[-1]["holdings"]
        for name, (seconds, cpu, _, report) in (("other", theirs), ("this", ours)):
            print(f"{name:6}{seconds:6.1f} s, {cpu:5.1f} s of CPU, {report['trades']:,} trades")
        ratios.append(ours[0] / theirs[0])
    print(f"This one takes {statistics.median(ratios):.2f} of the other's time.")


if __name__ == "__main__":
    main(sys.argv[1])
