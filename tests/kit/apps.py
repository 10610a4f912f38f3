"""Running the `scripnet` command on apps, and what the example app says of itself."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

SCRIPNET = [sys.executable, "-m", "scripnet.cli"]
SWARM = Path(__file__).parents[2] / "examples/apps/swarm.py"
HTTP_FILES = SWARM.parent / "http_files/app.py"


def scripnet(*arguments, **options):
    command = [*SCRIPNET, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def check_http_files(result):
    """Every file came over HTTP, from the one address of its seller. Gives those addresses."""
    logs = "".join(result["app"]["logs"].values())
    got = re.findall(r"GET (\S+) 200\ngot song-\d, 200000 bytes, from (\w+)\n", logs)
    assert len(got) == logs.count("got song") == result["trades"] > 0
    assert result["audit"]["duplicated"] == result["audit"]["lost"] == 0
    assert not result["app"]["faults"] and not result["failed"]
    addresses = {name: address for address, name in got}
    assert len(set(got)) == len(addresses) == len(set(addresses.values())) > 1
    return addresses


def paid_but_never_got(log):
    songs = set()
    for verb, song, rest in re.findall(r"(got|missed) (song\S+)(.*)", log):
        if verb == "got":
            songs.discard(song)
        elif "What was paid for is kept" in rest:
            songs.add(song)
    return songs


def check_swarm(report, riders):
    """Each song is one piece, so a peer's purchases are the songs that it says it got.

    The exception is a song whose time ran out between paying and saving, as its error then says.
    It excuses nothing once the peer has got that song, since a piece is never bought twice.
    """
    result = json.loads((report / "result.json").read_text())
    logs = {path.stem: path.read_text() for path in (report / "logs").iterdir()}
    with (report / "peers.csv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert logs.keys() == rows.keys()
    cut_short = {name: len(paid_but_never_got(log)) for name, log in logs.items()}
    for name, log in logs.items():
        not_saved = int(rows[name]["bought"]) - log.count("got song")
        assert 0 <= not_saved <= cut_short[name], name
        cut_short[name] -= not_saved  # a fetch that counts as a trade is not also a failure
    assert sum(int(row["bought"]) for row in rows.values()) == result["trades"] > 0
    # A fetch that times out just after paying counts as failed, though its seller earns the token.
    unclaimed = sum(int(row["served"]) for row in rows.values()) - result["trades"]
    assert 0 <= unclaimed <= min(result["failed"], sum(cut_short.values()))
    assert sorted(name for name, log in logs.items() if "I ride free" in log) == riders
    assert {rows[name]["served"] for name in riders} == {"0"}
    assert result["audit"]["held"] == result["tokens"] and not result["app"]["faults"]
    assert "got song" in (report / "report.html").read_text()
    return result
