import json
import random
import signal
import subprocess

import numpy as np
import pytest

from kit.apps import SCRIPNET, SWARM, check_swarm, scripnet
from scripnet.designer.issuance import issue
from scripnet.lab import run
from scripnet.lab.measures.counts import NOBODY, MatchOutcome
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.runners.apps import unlike_the_model
from scripnet.lab.scenario.scenario import Scenario
from scripnet.node import BadInput, ScripnetError

PROTOCOL = ["--supply", "2", "--threshold", "9", "--start", "even"]
TRADER = """
import asyncio, os, random, sys, time
import sibling

async def main(node):
    sibling.seen.append(node.name)
    print(sibling.seen, os.listdir(), random.random())
    open("mine", "w").close()

    if node.name == "peer2":
        node.service("echo")(lambda argument: argument)
    if node.name == "peer1":
        while not node.providers("echo"):
            await asyncio.sleep(0.01)
        await node.request("echo", peer="peer2")
    await misbehave(node.name)

async def misbehave(name):
"""


def write_app(folder, misbehaviour):
    (folder / "sibling.py").write_text("seen = []\n")
    (folder / "app.py").write_text(TRADER + misbehaviour)
    return folder / "app.py"


@pytest.mark.slow
def test_the_examples_counts_are_what_it_saw(tmp_path):
    options = ["--peers=4", "--seconds=1.5", "--out", tmp_path / "out"]
    done = scripnet("lab", "--app", SWARM, *options, *PROTOCOL)
    assert done.returncode == 0, done.stderr
    check_swarm(tmp_path / "out", ["peer4"])
    assert len(SWARM.read_text().splitlines()) < 50


@pytest.mark.slow
def test_peers_share_nothing_and_one_that_raises_is_reported(tmp_path):
    app = write_app(tmp_path, "    assert name != 'peer3', 'no <b>luck'")
    options = ["--peers=3", "--seconds=3", "--seed=7", "--json", "--out", tmp_path / "out"]
    done = scripnet("lab", "--app", app, *options, *PROTOCOL)
    result = json.loads(done.stdout)
    assert done.returncode == 1 and "in misbehave" in done.stderr
    assert list(result["app"]["faults"]) == ["peer3"] and not result["prediction_applies"]
    assert (result["trades"], result["matches"], result["holdings"]) == (1, 1, [1, 3, 2])
    for peer in range(3):
        draws = random.Random(f"7/{peer}")
        draws.getrandbits(32)  # NumPy's seed
        log = (tmp_path / f"out/logs/peer{peer + 1}.log").read_text()
        assert log.startswith(f"['peer{peer + 1}'] [] {draws.random()}\n")
    assert "no &lt;b&gt;luck" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_no_peer_can_hang_the_run(tmp_path):
    misbehaviour = """
    if name == "peer3": sys.exit(3)
    if name == "peer4": os._exit(4)
    if name == "peer5": time.sleep(1000)
    while name == "peer6":
        try: await asyncio.sleep(1000)
        except asyncio.CancelledError: pass
    """
    app = write_app(tmp_path, misbehaviour)
    # A committee drawn from the peers could hold both the dead one and the blocked one.
    members = {"peers": 6, "witnesses": 1}
    with pytest.warns(UserWarning, match="^peer[3-6] "):
        result = run(app=app, seconds=1, supply=2, threshold=9, start="even", **members).to_json()
    faults = result["app"]["faults"]
    assert list(faults) == ["peer3", "peer4", "peer5", "peer6"]
    assert "SystemExit: 3" in faults["peer3"] and "exit code 4" in faults["peer4"]
    assert faults["peer5"].startswith("blocked") and "in misbehave" in faults["peer5"]
    assert faults["peer6"].startswith("ignored") and "in misbehave" in faults["peer6"]
    assert (result["audit"]["lost"], result["audit"]["issued"]) == (0, 12)


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        (None, "not a .py file"),
        ("async def main(node:", "line 1"),
        ("x = 1", "has no `main`"),
        ("def main(node): pass", "not async"),
        ("async def main(): pass", "one argument"),
        ("import not_installed\nasync def main(node): pass", "No module named 'not_installed'"),
    ],
)
def test_a_bad_app_is_refused(tmp_path, source, complaint):
    if source:
        (tmp_path / "app.py").write_text(source)
    with pytest.raises(BadInput, match=complaint):
        run(app=tmp_path / "app.py", peers=2, supply=1, threshold=2)


def test_an_app_that_buys_nothing_is_not_measured(tmp_path):
    (tmp_path / "app.py").write_text("async def main(node): 1 / 0")
    with pytest.raises(ScripnetError, match=r"(?s)nothing to measure.*ZeroDivisionError"):
        run(app=tmp_path / "app.py", seconds=1000, peers=2, supply=1, threshold=2)


def remarks(asked, served, declined=(9, 9, 9, 9), waited=0, failed=0):
    """What is remarked of four peers, each of which was refused nine times."""
    requests = [(0, MatchOutcome.FAILED)] * failed
    for peer, trades in enumerate(asked):
        requests += [(peer, MatchOutcome.TRADE)] * trades + [(peer, MatchOutcome.REFUSED)] * 9
    clients, outcomes = np.array(requests).T
    recorder = Recorder(Scenario(4, 8, 5), workload="app")
    recorder.add(clients, np.full(len(clients), NOBODY), outcomes, np.array([2, 2, 2, 2]))
    recorder.accounts.served[:] = served
    return " ".join(unlike_the_model(recorder.result(), declined, waited, 0, 0))


def test_only_demand_unlike_the_models_is_remarked():
    usual = 45, 50, 55, 50
    assert remarks(usual, usual) == ""
    assert remarks((45, 50, 55, 200), usual).startswith("peers asked unequally")
    assert remarks(usual, (45, 50, 55, 0)).startswith("peers were asked to serve unequally")
    assert remarks(usual, usual, (9, 9, 9, 29)).startswith("refused requests")
    assert remarks(usual, usual, waited=9).startswith("requests waited for a token")
    assert remarks(usual, usual, failed=9) == "requests failed, 9 times"


@pytest.mark.slow
def test_run_hosts_an_app_logs_its_events_and_fails_with_it(tmp_path, broker):
    issue(tmp_path / "net", ["peer1", "peer2"], [2, 2], 9)
    app = write_app(tmp_path, "    assert name == 'peer2'")
    seller, buyer = (
        ["run", str(tmp_path / "net/peers" / name), f"--app={app}", f"--broker={broker}", "-v"]
        for name in ("peer2", "peer1")
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*SCRIPNET, *seller], cwd=tmp_path, **pipes) as selling:
        try:
            assert "is running" in selling.stdout.readline()
            done = scripnet(*buyer, cwd=tmp_path)
            assert done.returncode == 1 and "AssertionError" in done.stderr
            assert "peer1" in selling.stderr.readline()
        finally:
            selling.send_signal(signal.SIGTERM)
    assert selling.returncode == 0
