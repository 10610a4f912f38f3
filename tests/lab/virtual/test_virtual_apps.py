"""Apps and rounds on the virtual clock, as `simulate` runs them."""

import os
import random
import signal
import subprocess

import psutil
import pytest

from kit.apps import SCRIPNET, SWARM, check_swarm, scripnet
from scripnet.lab import simulate, sweep
from scripnet.node import BadInput, ScripnetError

SETTING = {"peers": 3, "supply": 2, "threshold": 9, "start": "even"}
PROTOCOL = ["--supply", "2", "--threshold", "3"]
TRADER = """
import asyncio, contextlib, os, random, socket, subprocess, sys, threading, time
from pathlib import Path
from random import random as draw
from scripnet.node import ScripnetError

async def main(node):
    node.service("echo")(lambda argument: argument)
    if node.name == "peer1":
        await node.request("echo", peer="peer2")
    await more(node)

async def more(node):
"""


def play(folder, more, seconds=60, **given):
    lines = "".join(f"    {line}\n" for line in more.strip().splitlines())
    (folder / "app.py").write_text(TRADER + lines)
    return simulate(app=folder / "app.py", seconds=seconds, **SETTING | given)


@pytest.mark.slow
def test_a_seed_gives_the_same_requests_whatever_the_hash_seed(tmp_path):
    def requests(seed, hashes):
        out = tmp_path / f"{seed}-{hashes}"
        options = ["--peers=5", "--seconds=15", f"--seed={seed}", "--requests", "--out", out]
        options += ["--latency=10ms..90ms", "--uplink=1Mbit", "--uptime=0.8", *PROTOCOL]
        environment = os.environ | {"PYTHONHASHSEED": hashes}
        done = scripnet("simulate", "--app", SWARM, *options, env=environment)
        assert done.returncode == 0, done.stderr
        return (out / "requests.csv").read_bytes()

    first = requests(1, "1")
    assert first.count(b",trade,") > 5 and first == requests(1, "2") != requests(2, "1")


@pytest.mark.slow
def test_the_example_runs_as_it_is(tmp_path):
    simulate(app=SWARM, seconds=10, out=tmp_path, **SETTING | {"peers": 4})
    assert check_swarm(tmp_path, ["peer4"])["place"] == "virtual"


@pytest.mark.parametrize("more", [{}, {"spread": 0.5, "tries": 3}, {"mix": "hoarder=1,altruist=2"}])
@pytest.mark.filterwarnings("ignore:this protocol is no equilibrium")
@pytest.mark.slow
def test_rounds_on_slow_lines_equal_the_arrays_peer_for_peer(more):
    given = {"peers": 9, "rounds": 15, "ratio": 5, "beta": 0.95, "supply": 2, "threshold": 3} | more
    live, model = simulate(**given, latency="20ms..900ms", uplink="64kbit"), simulate(**given)
    assert live.trades and live.by_round == model.by_round and live.audit["held"] == 18
    assert [{key: peer[key] for key in model.by_peer[0]} for peer in live.by_peer] == model.by_peer


def test_each_peer_has_its_own_modules_folder_random_numbers_and_log(tmp_path):
    (tmp_path / "late.py").write_text("seen = []\n")
    more = """
import numpy
for _ in range(2):
    await asyncio.sleep(1)
    import late
    late.seen.append(node.name)
    Path(node.name).mkdir(exist_ok=True)
    print(late.seen, os.listdir(), draw(), random.random(), numpy.random.randint(10**9))
    os.chdir(node.name)
"""
    logs = play(tmp_path, more, seed=7).app["logs"]
    assert len({log.split()[-1] for log in logs.values()}) == 3
    for peer, (name, log) in enumerate(logs.items()):
        draws = random.Random(f"7/{peer}")
        draws.getrandbits(32)  # NumPy's seed
        assert [line.rpartition(" ")[0] for line in log.splitlines()] == [
            f"{[name] * times} {[name]} {draws.random()} {draws.random()}" for times in (1, 2)
        ]


@pytest.mark.slow
def test_a_file_that_the_app_writes_later_is_listed_and_fetched(tmp_path):
    more = """
if node.name == "peer2":
    Path("shared").mkdir()
    await node.share("shared")
    for text in ("one", "two"):
        await asyncio.sleep(100)
        Path("shared/album").mkdir(exist_ok=True)
        Path("shared/album/late.txt").write_text(text)
if node.name == "peer3":
    await asyncio.sleep(5)
    for _ in range(2):
        await asyncio.sleep(100)
        print((await node.fetch("late.txt", timeout=1)).read_text())
"""
    assert play(tmp_path, more, seconds="5m").app["logs"]["peer3"] == "one\ntwo\n"


@pytest.mark.slow
def test_clocks_and_sleeps_are_virtual_and_computing_is_free(tmp_path):
    more = """
clocks = time.time, time.monotonic, time.perf_counter, asyncio.get_running_loop().time
if node.name == "peer2":
    node.service("slow")(lambda argument: time.sleep(2) or argument)
if node.name == "peer3":
    await asyncio.sleep(5)
    for work in ("2**10**6", "time.sleep(3)", "asyncio.sleep(600)", "node.request('slow')"):
        before = [clock() for clock in clocks]
        if asyncio.iscoroutine(result := eval(work)):
            await result
        print({round(clock() - at) for clock, at in zip(clocks, before)})
"""
    assert play(tmp_path, more, seconds="1h").app["logs"]["peer3"] == "{0}\n{3}\n{600}\n{2}\n"


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("with contextlib.suppress(BaseException): socket.socket()", "opens a socket"),
        ("await asyncio.start_server(print, '127.0.0.1', 0)", "opens a socket"),
        ("subprocess.run(['true'])", "starts a process"),
        pytest.param(
            "await asyncio.create_subprocess_exec('true')",
            "starts a process|opens a socket",
            marks=pytest.mark.slow,
        ),
        ("while True: time.sleep(1)", "blocks in time.sleep"),
        ("while True: await asyncio.sleep(0)", "without ever waiting"),
        ("threading.Event().wait()", "blocks its loop for 15 s"),
        ("import ctypes; ctypes.CDLL(None).sleep(60)", "has blocked for 15 s"),
    ],
)
@pytest.mark.slow
def test_what_the_clock_cannot_follow_is_named(tmp_path, more, cause):
    with pytest.raises(BadInput, match=rf"(?s)the app at peer\d .*({cause}).*`scripnet lab`"):
        play(tmp_path, more)


def test_an_app_that_ends_the_process_is_no_hang(tmp_path):
    with pytest.raises(ScripnetError, match=r"exit code 4.*`scripnet lab`"):
        play(tmp_path, "os._exit(4)")


@pytest.mark.slow
def test_an_app_that_raises_fails_as_in_a_lab(tmp_path):
    (tmp_path / "app.py").write_text(TRADER + "    assert node.name != 'peer3', 'no luck'")
    done = scripnet(
        "simulate", "--app", tmp_path / "app.py", "--peers=3", "--start=even", *PROTOCOL
    )
    assert done.returncode == 1 and "no luck" in done.stderr and "1 of the app's 1" in done.stdout


@pytest.mark.parametrize("command", [["simulate"], ["sweep", "latency", "10ms,20ms"]])
@pytest.mark.slow
def test_a_long_run_can_be_interrupted_and_leaves_nothing(tmp_path, command):
    (scratch := tmp_path / "scratch").mkdir()
    (app := tmp_path / "app.py").write_text(
        f"{TRADER}    Path({str(tmp_path / 'begun')!r}).touch()\n"
        "    while True: await asyncio.sleep(1)"
    )
    words = [*SCRIPNET, *command, f"--app={app}", "--peers=3", "--seconds=900d", *PROTOCOL]
    environment = os.environ | {"TMPDIR": str(scratch)}
    with psutil.Popen(words, stderr=subprocess.PIPE, env=environment) as running:
        while not (tmp_path / "begun").exists():
            with pytest.raises(psutil.TimeoutExpired):
                running.wait(0.05)
        workers = running.children()
        running.send_signal(signal.SIGINT)
        assert b"Traceback" not in running.stderr.read()
    assert running.returncode == 130 and not list(scratch.iterdir())
    assert workers and not any(worker.is_running() for worker in workers)


@pytest.mark.slow
def test_a_sweeps_rows_are_the_single_runs():
    given = {"app": SWARM, "seconds": 5, "peers": 4, "supply": 2, "threshold": 3}
    rows = sweep("latency", ["20ms", "300ms"], seed=2, **given).rows
    single = simulate(latency="300ms", seed=2, **given)
    assert (rows[1]["simulated"], rows[1]["requests"]) == (single.efficiency, single.matches)
    assert rows[0]["duration_median"] < rows[1]["duration_median"] == single.duration["median"]


@pytest.mark.slow
def test_a_long_sweep_on_arrays_fills_the_cores_with_the_same_rows(monkeypatch):
    given = {"peers": 10, "rounds": 20, "threshold": 3, "seeds": 3, "mix": {lambda it: False: 1}}
    alone = sweep("supply", [1, 2], **given).rows
    monkeypatch.setattr("scripnet.lab.runners.workers._WORTH_WORKERS", -1)
    monkeypatch.setattr("scripnet.lab.runners.workers.cores", lambda: 2)
    monkeypatch.setattr("scripnet.lab.runners.workers.perform_here", None)
    assert sweep("supply", [1, 2], **given).rows == alone


@pytest.mark.slow
def test_each_peer_has_its_own_nested_packages_that_lack_an_init(tmp_path):
    for package in ("first", "second"):
        (tmp_path / "outer" / package).mkdir(parents=True)
        (tmp_path / "outer" / package / "state.py").write_text("seen = []\n")
    more = """
from outer.first import state as first
await asyncio.sleep(1)
from outer.second import state as second
first.seen.append(node.name)
second.seen.append(node.name)
await asyncio.sleep(1)
print(*first.seen, *second.seen)
"""
    logs = play(tmp_path, more).app["logs"]
    assert logs == {name: f"{name} {name}\n" for name in ("peer1", "peer2", "peer3")}


@pytest.mark.slow
def test_a_peer_redirects_only_its_own_output(tmp_path):
    more = """
with open("said", "w") as file, contextlib.redirect_stdout(file):
    await asyncio.sleep(1)
    print(node.name)
    await asyncio.sleep(1)
print("said", Path("said").read_text(), end="")
"""
    logs = play(tmp_path, more).app["logs"]
    assert logs == {name: f"said {name}\n" for name in ("peer1", "peer2", "peer3")}


@pytest.mark.slow
def test_a_write_is_noticed_through_a_folder_that_has_become_a_link(tmp_path):
    more = """
if node.name == "peer2":
    for folder in ("shared", "out"):
        Path(folder).mkdir()
    await node.share("shared")
    Path("out/early.txt").touch()
    Path("out").rename("old")
    Path("out").symlink_to("shared")
    await asyncio.sleep(10)
    Path("out/late.txt").write_text("late")
if node.name == "peer3":
    await asyncio.sleep(11.9)
    print([file.name for file in await node.search()])
"""
    assert play(tmp_path, more, seconds=20).app["logs"]["peer3"] == "['late.txt']\n"


def test_a_signature_that_no_peer_made_is_still_refused(tmp_path):
    more = """
from scripnet.protocol.keys import Identity, verifies
mine, other = Identity(bytes(32)), Identity(bytes([1]) * 32)
signature = mine.signature(b"yes")
tries = (mine.key, b"yes"), (other.key, b"yes"), (mine.key, b"no")
print([verifies(key, message, signature) for key, message in tries])
"""
    assert play(tmp_path, more, seconds=5).app["logs"]["peer3"] == "[True, False, False]\n"


@pytest.mark.parametrize(("latency", "seconds"), [("0.5ms", 0.0005), ("80ms", 0.08)])
def test_the_brokers_delay_comes_on_top_of_a_lines(tmp_path, latency, seconds):
    more = """
if node.name == "peer3":
    await asyncio.sleep(5)
    await node.members()
    began = time.monotonic()
    with contextlib.suppress(ScripnetError):
        await node.request("no such service", peer="peer2")
    print(time.monotonic() - began)
"""
    took = float(play(tmp_path, more, seconds=20, latency=latency).app["logs"]["peer3"])
    assert took == pytest.approx(4 * (seconds + 0.001))  # a ticket and a refusal: four messages
