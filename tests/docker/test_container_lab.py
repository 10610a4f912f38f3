import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from kit.containers import labelled, leftovers
from kit.labs import tally
from scripnet.designer.issuance import issue, peer_names
from scripnet.lab import run
from scripnet.lab.containers.engine import docker
from scripnet.lab.containers.peers import BROKER, HOME, LABEL, PeerContainers
from scripnet.lab.hosts.orders import AskForEcho, Inspect, News, Setup, Start
from scripnet.lab.measures.audit import Audit

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("docker"), pytest.mark.timeout(400)]

SCRIPNET = [sys.executable, "-m", "scripnet.cli"]
PROTOCOL = ["--supply", "1.5", "--threshold", "2"]


def scripnet(*arguments, **options):
    return subprocess.run([*SCRIPNET, *arguments], capture_output=True, text=True, **options)


def until(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def tell(post, order):
    post.stdin.write(msgspec.json.encode(order) + b"\n")
    post.stdin.flush()
    report = msgspec.json.decode(post.stdout.readline(), type=News)
    assert getattr(report, "error", None) is None
    return report


def test_twelve_containers_do_what_the_simulator_does(image, tmp_path):
    before = labelled(LABEL)
    scenario = ["--peers", "12", "--rounds", "25", "--seed", "3", *PROTOCOL, "--json"]
    done = scripnet("lab", "--docker", *scenario, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    live, model = json.loads(done.stdout), json.loads(scripnet("simulate", *scenario).stdout)
    for figure in ("matches", "trades", "efficiency", "holdings"):
        assert live[figure] == model[figure]
    assert 0 < live["trades"] < live["matches"]
    assert live["audit"] == Audit(18, 18, 0, 0, 0).to_json()
    assert not leftovers(LABEL, before)


def test_no_token_is_lost_when_one_container_is_killed_and_another_cut_off(image, tmp_path):
    names = peer_names(12)
    issue(tmp_path / "net", names, [4] * 12, 9)
    homes = [tmp_path / "net" / "peers" / name for name in names]
    killed, cut = 0, 1
    trades, stop, pause = [], threading.Event(), 0

    def start(post):
        return tell(post, Start([Setup(0, HOME)], BROKER)).ids[0]

    def trade(client):
        # Most keep to sellers that stay up, so that trade can go on through the faults.
        sellers = [s for s in (range(4) if client < 4 else range(4, 12)) if s != client]
        choose = random.Random(client).choice
        while not stop.wait(pause):
            if tell(posts[client], AskForEcho(0, ids[choose(sellers)])).record.outcome == "trades":
                trades.append(client)

    def settled():
        found = tally([tell(post, Inspect([HOME])).wallets[0] for post in posts])
        return found == Audit(48, 48, 0, 0, 0)

    with ThreadPoolExecutor(13) as pool, PeerContainers(image) as fleet:
        fleet.prepare(homes)
        posts = [fleet.start(home) for home in homes]
        ids = list(pool.map(start, posts))
        traders = [pool.submit(trade, client) for client in range(12)]
        until(lambda: len(trades) >= 30)

        docker("kill", fleet.container(homes[killed]))
        assert traders.pop(killed).exception() and posts[killed].wait() == 137
        trades.clear()
        docker("network", "disconnect", fleet.network, fleet.container(homes[cut]))
        until(lambda: len(trades) >= 5)
        docker("network", "connect", fleet.network, fleet.container(homes[cut]))
        posts[killed] = fleet.start(homes[killed])
        assert start(posts[killed]) == ids[killed]

        trades.clear()
        traders.append(pool.submit(trade, killed))
        until(lambda: len(trades) >= 30)
        # If it is back at a new address, the cut peer learns only from MQTT's keep-alive that its
        # connection is dead. That takes up to 40 s, in which other tests can use the cores.
        pause = 0.5
        until(lambda: {killed, cut} <= set(trades))
        stop.set()
        for trader in traders:
            trader.result()
        until(settled)
    assert not leftovers(f"{LABEL}={fleet.network}")


def test_ctrl_c_while_containers_are_being_made_leaves_nothing(image):
    before = labelled(LABEL)
    command = [*SCRIPNET, "lab", "--docker", "--peers", "8", "--rounds", "100000", *PROTOCOL]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as lab:
        try:
            until(lambda: len(labelled(LABEL) - before) > 3)
        finally:
            os.killpg(lab.pid, signal.SIGINT)
        assert b"Traceback" not in lab.stderr.read()
    assert lab.returncode == 130
    assert not leftovers(LABEL, before)


def test_a_lab_keeps_its_result_when_its_network_cannot_be_removed(image):
    def networks():
        found = docker("network", "ls", "--format={{.Name}}", f"--filter=label={LABEL}")
        return set(found.split())

    def join_the_network(*_):
        for network in networks() - before - visitors.keys():
            visitors[network] = docker("run", "-d", f"--network={network}", image, "sleep", "400")

    before, visitors = networks(), {}
    options = {"peers": 2, "rounds": 5, "supply": 1.5, "threshold": 2}
    try:
        with pytest.warns(UserWarning, match="has active endpoints") as warned:
            result = run(docker=True, progress=join_the_network, **options)
    finally:
        for visitor in visitors.values():
            docker("rm", "--force", visitor)
    (network,) = visitors
    assert result.audit == Audit(3, 3, 0, 0, 0).to_json()
    assert f"{LABEL}={network}" in str(warned[-1].message)
    only_the_network = {docker("network", "ls", "-q", f"--filter=name={network}")}
    assert labelled(f"{LABEL}={network}") == only_the_network
    subprocess.run(["docker", "network", "rm", network], capture_output=True)


def test_a_missing_docker_command_is_named(tmp_path):
    done = scripnet("lab", "--docker", *PROTOCOL, env={**os.environ, "PATH": str(tmp_path)})
    assert done.returncode == 1 and "Install Docker" in done.stderr


def test_a_stopped_engine_is_named(image, tmp_path):
    nowhere = {**os.environ, "DOCKER_HOST": f"unix://{tmp_path}/none"}
    done = scripnet("lab", "--docker", *PROTOCOL, env=nowhere)
    assert done.returncode == 1 and "cannot use the Docker engine" in done.stderr
