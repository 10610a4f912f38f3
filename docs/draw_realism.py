"""Draws images/realism.png, and prints the table of traces.md.

    python docs/draw_realism.py FOLDER

FOLDER holds CollegeMsg.txt.gz and sx-mathoverflow-a2q.txt.gz, from the Stanford SNAP collection.
"""

import sys
import warnings
from pathlib import Path

from scripnet.lab import simulate
from scripnet.lab.report import figures

COMMUNITY = {"ratio": 3, "beta": 0.95, "peers": 1000, "rounds": 1000}
TRACES = {
    "CollegeMsg": ("CollegeMsg.txt.gz", "client,server,time"),
    "MathOverflow": ("sx-mathoverflow-a2q.txt.gz", "server,client,time"),
}


def cases(folder):
    """Each one's name, what was promised, and its run."""
    plain = simulate(**COMMUNITY)
    protocol = {"supply": plain.supply, "threshold": plain.threshold}
    yield "Default design, equal peers", plain.continuum, plain
    unequal = simulate(**COMMUNITY, **protocol, spread=0.1)
    yield "Default design, spread 0.1", plain.continuum, unequal
    for name, more in {"spread 0.1": {"spread": 0.1}, "3 tries": {"tries": 3}}.items():
        run = simulate(**COMMUNITY, **more)
        yield f"Designed for {name}", run.continuum, run
    for name, (file, columns) in TRACES.items():
        run = simulate(trace=folder / file, columns=columns, supply=3, threshold=6)
        yield f"{name} trace", run.predicted, run


def main(folder):
    warnings.simplefilter("ignore")  # they warn of what the picture shows
    names, promised, runs = zip(*cases(Path(folder)), strict=True)
    figure, axes = figures.canvas("Promised and realized efficiency", "", "requests served", "")
    realized = [run.efficiency for run in runs]
    for label, shares, colour, shift in (
        ("promised", promised, "#BBBBBB", -0.2),
        ("realized", realized, figures.BLUE, 0.2),
    ):
        places = [place + shift for place in range(len(names))]
        axes.bar_label(axes.barh(places, shares, 0.38, color=colour, label=label), fmt=" {:.1%}")
    axes.set(yticks=range(len(names)), yticklabels=names, xlim=(0, 1))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.xaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figures.save(figure, Path(__file__).with_name("images") / "realism.png")
    for name, due, run in zip(names, promised, runs, strict=True):
        print(f"| {name} | {run.supply:.4g} | {run.threshold} | {due:.1%} | {run.efficiency:.1%} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
