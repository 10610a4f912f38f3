import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from kit.brokers import free_port
from kit.containers import Project, leftovers
from kit.labs import tally
from scripnet.designer import Environment
from scripnet.lab.containers.designer import distribute
from scripnet.lab.containers.engine import docker
from scripnet.node.membership.status import read_status
from scripnet.protocol.errors import BadInput, ScripnetError

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(400)]

FOLDER = Path(__file__).parents[2] / "docker"
COMMUNITY = Environment(5, 0.95, 0.5)


@pytest.mark.slow
def test_up_trades_and_down_then_up_keeps_the_wallets(image, program, tmp_path):
    port, page_port = str(free_port()), str(free_port())
    project = Project(program, FOLDER, image, BROKER_PORT=port, WATCH_PORT=page_port)
    project.settings |= {"PEERS": 3, "SCRIPNET_IMAGE": image, "ASK_EVERY": 0.1}
    compose, label = project.compose, project.label

    def containers():
        found = json.loads(docker("inspect", *docker("ps", "-aq", f"-flabel={label}").split()))
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def until(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.2)

    def healthy():
        states = [
            c["State"] for name, c in containers().items() if name not in ("designer", "watch")
        ]
        return all(state["Health"]["Status"] == "healthy" for state in states)

    try:
        compose("up", "-d")
        until(lambda: all(wallet.spent for wallet in project.wallets(3)))
        running = containers()
        assert sorted(running) == ["broker", "designer", "peer1", "peer2", "peer3", "watch"]
        assert running.pop("designer")["State"]["Status"] == "exited"
        policies = {c["HostConfig"]["RestartPolicy"]["Name"] for c in running.values()}
        assert policies == {"unless-stopped"}
        ports = running.pop("broker")["NetworkSettings"]["Ports"]
        assert ports == {"1883/tcp": [{"HostIp": "127.0.0.1", "HostPort": port}]}
        page = running.pop("watch")
        published = [{"HostIp": "127.0.0.1", "HostPort": page_port}]
        assert page["NetworkSettings"]["Ports"] == {"8000/tcp": published}
        assert [m["Name"] for m in page["Mounts"]] == [f"{project.name}_charter"]
        for name, peer in running.items():
            assert [m["Name"] for m in peer["Mounts"]] == [f"{project.name}_{name}"]
            assert peer["Config"]["User"] == "10001" and not peer["HostConfig"]["PortBindings"]

        charter = tmp_path / "charter"
        charter.write_text(compose("run", "--rm", "-T", "designer", "cat", "/data/net/charter"))
        watch = ["watch", charter, f"--broker=mqtt://127.0.0.1:{port}", "--seconds=0.5", "--json"]
        command = [sys.executable, "-m", "scripnet.cli", *watch]
        until(lambda: json.loads(subprocess.check_output(command))["reporting"] == 3)

        compose("stop")
        assert {c["State"]["ExitCode"] for c in containers().values()} == {0}
        before = project.wallets(3)
        assert tally(before).clean
        project.down()

        compose("up", "-d", ASK_EVERY="1000000")
        until(healthy)
        after = project.wallets(3)
        assert tally(after).clean
        for old, new in zip(before, after, strict=True):
            assert (old.id, old.network) == (new.id, new.network)
            assert all(dict(new.spent)[serial] >= hop for serial, hop in old.spent)

        project.settings["PEERS"] = 4
        compose("up", "-d", ASK_EVERY="1000000")
        assert "peer4" in containers()
        until(healthy)
        assert [wallet.id for wallet in project.wallets(3)] == [wallet.id for wallet in after]
    finally:
        project.down(volumes=True)
    assert not leftovers(label)


@pytest.fixture
def volumes(tmp_path):
    for number in range(1, 5):
        (tmp_path / "volumes" / str(number)).mkdir(parents=True)
    return tmp_path / "volumes"


def test_the_designer_delivers_once_and_keeps_no_members_key(tmp_path, volumes):
    network = distribute(tmp_path / "desk", volumes, 3, COMMUNITY)
    assert [read_status(volumes / n).name for n in "123"] == ["peer1", "peer2", "peer3"]
    assert not list((tmp_path / "desk").rglob("peer?"))
    for file in (volumes / "1").iterdir():
        file.unlink()
    assert distribute(tmp_path / "desk", volumes, 3, COMMUNITY).id == network.id
    assert not list((volumes / "1").iterdir())


def test_the_designer_refuses_settings_that_do_not_fit_the_volumes(tmp_path, volumes):
    with pytest.raises(BadInput, match="2 to 4"):
        distribute(tmp_path / "desk", volumes, 5, COMMUNITY)
    distribute(tmp_path / "desk", volumes, 3, COMMUNITY)
    with pytest.raises(BadInput, match=r"not shrink.*PEERS=3"):
        distribute(tmp_path / "desk", volumes, 2, COMMUNITY)
    with pytest.raises(BadInput, match=r"RATIO=5\.0 BETA=0\.95"):
        distribute(tmp_path / "desk", volumes, 4, Environment(6, 0.95, 0.5))
    assert not list((volumes / "4").iterdir())
    with pytest.raises(ScripnetError, match="another designer"):
        distribute(tmp_path / "other", volumes, 3, COMMUNITY)


def test_the_designer_issues_nothing_if_compose_would_start_other_peers(tmp_path, volumes):
    command = [sys.executable, "-m", "scripnet.lab.docker_designer", tmp_path / "desk", volumes]
    settings = ["--peers=3", "--ratio=5", "--beta=0.95", "--profiles=n4"]
    done = subprocess.run([*command, *settings], capture_output=True, text=True)
    assert done.returncode == 2 and "COMPOSE_PROFILES=n3, not 'n4'" in done.stderr
    assert not (tmp_path / "desk").exists()
