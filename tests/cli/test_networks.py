import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

from scripnet.lab.hosts.processes import HOST
from scripnet.node import Node

SCRIPNET = [sys.executable, "-m", "scripnet.cli"]
PROTOCOL = ["--supply", "2", "--threshold", "3"]


def scripnet(*arguments, code=0):
    done = subprocess.run([*SCRIPNET, *arguments], capture_output=True, text=True, timeout=100)
    assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def started(*arguments, **settings):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*SCRIPNET, *arguments], **pipes, **settings) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
async def test_from_issue_to_a_trade_and_its_audit(tmp_path):
    net = tmp_path / "my net"
    issued = scripnet("issue", net, "--peers", "2", *PROTOCOL)
    assert "scripnet run '" in issued.stdout and "fewer than four" in issued.stderr
    assert "never overwrites" in scripnet("issue", net, *PROTOCOL, code=1).stderr
    buyer, seller = sorted((net / "peers").iterdir())
    with started("broker", "--port", "0") as broker:
        url = broker.stdout.readline().split()[2]
        with started("run", seller, "--broker", url) as member:
            assert "running with 2 tokens" in member.stdout.readline()
            async with Node(buyer, url) as node:
                assert await node.request("echo", b"hello") == b"hello"
            assert json.loads(scripnet("status", seller, "--json").stdout)["holding"] == 3
            assert "4 issued, 4 held" in scripnet("audit", net).stdout
            member.terminate()
            assert member.wait(20) == 0
        broker.send_signal(signal.SIGINT)
        assert broker.wait(20) == 0
    assert "1 token" in scripnet("status", buyer).stdout
    shutil.copytree(buyer, net / "peers" / "copy")
    assert json.loads(scripnet("audit", net, "--json", code=1).stdout)["duplicated"] == 1
    assert "not a network" in scripnet("audit", tmp_path, code=2).stderr


def test_the_lab_reports_what_simulate_does_and_an_audit(tmp_path):
    roster, out = tmp_path / "members.csv", tmp_path / "out"
    roster.write_text("name\n<script>\n=1+1\n../up\nada\nAda\n")
    run = ["--roster", roster, "--rounds", "5", *PROTOCOL, "--mix", "free-rider=1", "--json"]
    live = json.loads(scripnet("lab", *run, "--out", out).stdout)
    assert live == json.loads((out / "result.json").read_text())
    assert live["names"] == ["<script>", "=1+1", "../up", "ada", "Ada"]
    assert "No token was duplicated or lost" in (out / "report.html").read_text()
    assert live.pop("audit") == {"issued": 10, "held": 10, "pending": 0, "duplicated": 0, "lost": 0}
    for key in ("place", "lines", "duration", "trade_duration", "token_wait", "bytes", "pace"):
        del live[key]  # only real nodes have these
    ends = [live.pop(key) for key in ("cut_short", "cut_short_age", "waiting", "stalled")]
    assert ends == [0, None, 0, None]
    assert live == json.loads(scripnet("simulate", *run).stdout)


@pytest.mark.parametrize(
    ("victim", "blow", "code"),
    [
        ("group", signal.SIGINT, 130),
        ("lab", signal.SIGTERM, 130),
        ("lab", signal.SIGHUP, 130),
        ("lab", signal.SIGKILL, -9),
        ("worker", signal.SIGKILL, 1),
    ],
)
@pytest.mark.slow
def test_a_stopped_lab_leaves_no_process(tmp_path, victim, blow, code):
    settings = {"env": {**os.environ, "TMPDIR": str(tmp_path)}, "start_new_session": True}
    with started("lab", "--peers", "4", "--rounds", "100000", *PROTOCOL, **settings) as lab:
        until(lambda: len(list(tmp_path.glob("*/net/peers/*/wallet.db"))) == 4)
        children = psutil.Process(lab.pid).children(recursive=True)
        (worker,) = [child for child in children if HOST in child.cmdline()]
        os.kill({"group": -lab.pid, "lab": lab.pid, "worker": worker.pid}[victim], blow)
        _, errors = lab.communicate(timeout=30)
    assert lab.returncode == code and "Traceback" not in errors, errors
    assert len(children) == 4  # the host, the broker, its keeper and the folder's remover
    until(lambda: all(map(gone, children)))
    assert not list(tmp_path.iterdir())
