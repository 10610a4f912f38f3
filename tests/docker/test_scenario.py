"""A Compose project gives each peer what a lab would."""

import json
import re
import time

import msgspec
import pytest

from kit.brokers import free_port
from kit.containers import Project
from scripnet.designer import Environment, design
from scripnet.lab.containers import designer
from scripnet.lab.containers.compose import write_project
from scripnet.lab.hosts.orders import Setup
from scripnet.lab.options import plan
from scripnet.lab.scenario.scenario import start_holdings
from scripnet.node.membership.status import read_status

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]


@pytest.fixture
def written(tmp_path, monkeypatch):
    def write(**given):
        monkeypatch.setenv("PATH", "")  # with no Docker, it gathers no wheels
        write_project(tmp_path / "project", planned := plan("compose", given), {})
        text = (tmp_path / "project/compose.yaml").read_text()
        commands = map(json.loads, re.findall(r"command: (\[.*--setup.*)", text))
        setups = [msgspec.json.decode(command[-1], type=Setup) for command in commands]
        return planned.scenario, setups, text

    return write


def test_each_peer_gets_its_strategy_threshold_line_and_schedule(written):
    given = {"peers": 6, "ratio": 5, "beta": 0.95, "spread": 0.4, "seed": 2, "uptime": 0.6}
    given |= {"latency": "20ms..200ms", "mix": "free-rider=2,hoarder=1"}
    _, setups, text = written(**given)
    lab = plan("run", given).scenario
    assert [it.strategy for it in setups] == [*["free-rider"] * 2, "hoarder", *["compliant"] * 3]
    assert [it.threshold for it in setups] == lab.thresholds.tolist() != [lab.threshold] * 6
    assert [it.line for it in setups] == [lab.lines.draw(2, peer) for peer in range(6)]
    assert {(it.seed, it.schedule) for it in setups} == {(2, lab.schedule)}
    assert "scripnet watch /charter --tries 1 --spread 0.4 " in text


def test_unequal_demand_steers_the_protocol_and_the_live_page(written):
    conditions = {"popularity": 0.5, "failure_rate": 0.1}
    scenario, _, text = written(peers=6, ratio=5, beta=0.95, **conditions)
    assert scenario.tokens == design(Environment(5, 0.95), peers=6, **conditions).tokens
    assert scenario.not_acted_out == [*conditions]
    assert "scripnet watch /charter --tries 1 --popularity 0.5 --failure-rate 0.1 " in text


def test_a_best_responder_gets_its_stakes_and_the_rest_keep_to_the_charter(written, tmp_path):
    (app := tmp_path / "app" / "app.py").parent.mkdir()
    app.write_text("async def main(node): pass")
    given = {"peers": 2, "supply": 2, "threshold": 3, "ratio": 5, "half_life": "1m"}
    _, setups, _ = written(app=app, mix="best-response=1", **given)
    assert [(it.stakes, it.threshold) for it in setups] == [((5, 60), None), (None, None)]


@pytest.mark.parametrize("start", ["steady", "even", "lopsided"])
def test_the_designer_issues_the_start(written, tmp_path, monkeypatch, start):
    scenario, _, text = written(peers=5, supply=2, threshold=3, start=start, seed=7)
    volumes = [tmp_path / "volumes" / number for number in "12345"]
    for volume in volumes:
        volume.mkdir(parents=True)
    protocol = re.search(r"--peers=.*(?= '--options)", text)[0].split()
    folders = [str(tmp_path / "desk"), str(tmp_path / "volumes")]
    monkeypatch.setattr("sys.argv", ["designer", *folders, *protocol])
    designer.main()
    assert [len(read_status(it).held) for it in volumes] == start_holdings(scenario).tolist()


@pytest.mark.slow
def test_in_a_project_the_hoarder_ends_with_every_token(image, program, tmp_path):
    given = {"peers": 3, "supply": 1, "threshold": 1, "mix": "free-rider=1,hoarder=1"}
    write_project(tmp_path, plan("compose", given), {})
    ports = {"WATCH_PORT": free_port(), "BROKER_PORT": free_port()}
    project = Project(program, tmp_path, image, ASK_EVERY=0.2, **ports)
    status = "exec", "-T", "peer2", "scripnet", "status", "/data", "--json"
    try:
        project.compose("up", "-d")
        deadline = time.monotonic() + 120
        while (holding := json.loads(project.compose(*status))["holding"]) < 3:
            assert time.monotonic() < deadline, holding
        project.down()
        wallets = project.wallets(3)
    finally:
        project.down(volumes=True)
    assert [len(wallet.held) for wallet in wallets] == [0, 3, 0] and not wallets[1].spent
