"""How fast apps run on the virtual clock, and whether they agree with a lab in real time.

`virtual.py [hour] [long] [crowd] [agree]`; with no argument, all of them.
"""

import sys
import tempfile
from pathlib import Path

from command import cost_of

from scripnet.lab import sweep

SWARM = Path(__file__).parents[1] / "examples/apps/swarm.py"
SETTING = ["-r", "5", "--beta", "0.95", "--spread", "0.1", "--latency", "20ms..200ms", "--json"]
APP = """
import asyncio, random, tempfile
from pathlib import Path
from scripnet.node import ScripnetError

async def main(node):
    if int(node.name.removeprefix("peer")) <= 50:
        Path("shared").mkdir()
        Path("shared", f"{node.name}.bin").write_bytes(random.randbytes(10_000))
        await node.share("shared")
    await asyncio.sleep(random.uniform(5, 60))
    files = []
    while True:
        minute = asyncio.create_task(asyncio.sleep(60))
        files = files or await node.search(limit=20)
        try:
            with tempfile.TemporaryDirectory() as folder:
                await node.fetch(random.choice(files), folder, timeout=10)
        except ScripnetError:
            pass
        await minute
"""


def timed(peers, seconds):
    with tempfile.TemporaryDirectory() as folder:
        (app := Path(folder, "app.py")).write_text(APP)
        length = ["--app", app, "--peers", str(peers), "--seconds", str(seconds)]
        took, cpu, megabytes, report = cost_of("simulate", *length, *SETTING, "--uplink", "2Mbit")
    assert not report["app"]["faults"] and not report["audit"]["lost"]
    print(
        f"{peers:,} peers for {seconds:,} s: {report['matches']:,} fetches and "
        f"{report['trades']:,} trades in {took:.1f} s ({cpu:.1f} s of CPU), "
        f"{seconds / took:.1f} times real time, {megabytes:.0f} MB"
    )


def hour():
    timed(50, 3600)


def long():
    timed(50, 36_000)


def crowd():
    timed(1000, 60)


def agree():
    setting = {"app": SWARM, "peers": 8, "seconds": 20, "ratio": 5, "beta": 0.95, "uplink": "2Mbit"}
    for live in (False, True):
        (mean,) = sweep("latency", ["40ms"], seeds=10, live=live, spread=0.1, **setting).means
        place = "lab" if live else "simulate"
        print(f"{place:9}{mean['mean']:.1%} ({mean['low']:.1%} to {mean['high']:.1%})")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["hour", "long", "crowd", "agree"]:
        globals()[part]()
