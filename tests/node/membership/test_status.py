"""What `status` says of serving is what the node does."""

import json
import shutil
import subprocess
import sys

import pytest

from kit.networks import homes, running, shout
from scripnet.node import Node, Refused
from scripnet.node.membership.status import read_status


def serving(home):
    found = read_status(home).to_json()
    return found["serving"], found["threshold"], found["own_strategy"]


@pytest.mark.parametrize(
    ("own", "holding", "serves"), [(50, 3, True), (-1, 1, False), (0, 1, False)]
)
async def test_a_nodes_own_threshold_counts_while_it_runs(tmp_path, broker, own, holding, serves):
    ada, _ = homes(tmp_path / "net", [holding, 1], 2)
    async with Node(ada, broker, threshold=own):
        assert serving(ada) == (serves, own, False)
        assert read_status(ada).to_json()["charter_threshold"] == 2
        as_if_killed = shutil.copytree(ada, tmp_path / "killed")
    assert serving(ada) == serving(as_if_killed) == (not serves, 2, False)


async def test_a_strategys_latest_answer_counts_and_it_is_asked_no_more(tmp_path, broker):
    ada, bob = homes(tmp_path, [3, 2], 2)
    answers = [False, True]
    hoarder = Node(ada, broker, strategy=lambda demand: answers.pop())
    hoarder.service("shout")(shout)
    async with hoarder, running([bob], broker) as (buyer,):
        assert serving(ada) == (True, 2, True)
        await buyer.request("shout", b"hi", peer="ada")
        assert serving(ada) == (True, 2, True)
        with pytest.raises(Refused):
            await buyer.request("shout", b"ho", peer="ada")
        assert serving(ada) == (False, 2, True) and not answers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "holding", "told"),
    [
        ("hoarder", 3, "yes: its running node serves whatever it holds"),
        ("free-rider", 1, "no: its running node never serves"),
    ],
)
def test_a_labs_strategy_is_told_before_any_request(tmp_path, broker, strategy, holding, told):
    ada, _ = homes(tmp_path, [holding, 1], 2)
    command, setup = [sys.executable, "-m", "scripnet.cli"], {"peer": 0, "strategy": strategy}
    words = [*command, "run", ada, "--broker", broker, "--setup", json.dumps(setup)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as node:
        try:
            assert "is running" in node.stdout.readline()
            assert told in subprocess.check_output([*command, "status", ada], text=True)
        finally:
            node.kill()
    assert serving(ada) == (holding <= 2, 2, False)
