"""A Compose network admits new peers, comes back in any order, and fits its bridge."""

import json
import os
import shutil
import subprocess
import time
from http.client import HTTPConnection, HTTPException

import pytest

from kit.apps import scripnet
from kit.brokers import free_port
from kit.containers import Project, leftovers
from kit.labs import tally
from scripnet.designer import options
from scripnet.lab.containers.designer import Named, distribute
from scripnet.lab.containers.engine import docker
from scripnet.lab.options import plan
from scripnet.node.membership.status import read_status
from scripnet.protocol.documents import KEY_FILE
from scripnet.protocol.errors import BadInput, ScripnetError

pytestmark = [
    pytest.mark.xdist_group("docker"),
    pytest.mark.timeout(900),
    pytest.mark.filterwarnings("ignore:tokens are whole"),
]

GIVEN = {"supply": 1.5, "threshold": 3}


@pytest.mark.slow
def test_five_grow_to_seven_and_keep_their_holdings(image, program, tmp_path):
    port = free_port()
    project = Project(program, tmp_path, image, WATCH_PORT=port, BROKER_PORT=free_port())
    project.settings["ASK_EVERY"] = 0.3
    compose, wallets = project.compose, project.wallets

    def write(peers):
        done = scripnet("compose", tmp_path, "--peers", peers, "-r5", "--beta=0.95", "--force")
        assert done.returncode == 0, done.stderr
        return done.stderr

    def container(service):
        labels = {"project": project.name, "service": service}
        return docker(
            "ps", "-aq", *(f"-flabel=com.docker.compose.{k}={v}" for k, v in labels.items())
        )

    def get(host="localhost"):
        connection = HTTPConnection("127.0.0.1", port, timeout=30)
        try:
            connection.request("GET", "/metrics", headers={"Host": host})
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        except (OSError, HTTPException):
            return None, ""
        finally:
            connection.close()

    def until(condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.5)

    def reporting(peers):
        return f"scripnet_members_reporting {peers}.0" in get()[1]

    try:
        write(5)
        compose("up", "-d")
        until(lambda: all(wallet.spent for wallet in wallets(5)))
        compose("up", "-d", ASK_EVERY="1000000000")  # so that no token moves while they grow
        until(lambda: tally(now := wallets(5)).clean and not any(w.paying for w in now))
        before = wallets(5)

        assert "admits the new peers" in write(7)
        compose("up", "-d", ASK_EVERY="1000000000")
        until(lambda: reporting(7))
        after = wallets(7)
        for old, new in zip(before, after[:5], strict=True):
            assert (old.id, old.network, old.held) == (new.id, new.network, new.held)
        assert tally(after).clean and all(wallet.held for wallet in after[5:])
        assert [get(host)[0] for host in ("watch:8000", "site.invalid")] == [200, 403]

        compose("up", "-d")
        until(lambda: all(wallet.spent for wallet in wallets(7)[5:]))

        # After a reboot the engine starts containers without regard to `depends_on`.
        compose("stop")
        early = [container(name) for name in ("watch", *(f"peer{n}" for n in range(1, 8)))]
        since = docker("inspect", "--format={{.State.FinishedAt}}", early[1])
        docker("start", *early)
        logs = ["docker", "logs", f"--since={since}", early[1]]
        until(lambda: b"broker" in subprocess.run(logs, capture_output=True).stderr)
        docker("start", container("broker"))
        until(lambda: reporting(7))
        for found in json.loads(docker("inspect", container("broker"), *early)):
            assert found["HostConfig"]["RestartPolicy"]["Name"] == "unless-stopped"
    finally:
        project.down(volumes=True)
    assert not leftovers(project.label)


@pytest.fixture
def start(tmp_path):
    """Does what a project's designer does at `up`, and gives the wallets."""

    def start(peers, given=GIVEN):
        volumes = [tmp_path / "volumes" / str(n) for n in range(1, peers + 1)]
        for volume in volumes:
            volume.mkdir(parents=True, exist_ok=True)
        terms = options.protocol(peers, given)
        named = Named(terms.tokens, terms.threshold, 0.5, given)
        distribute(tmp_path / "desk", tmp_path / "volumes", peers, terms.environment, named)
        return [read_status(volume) for volume in volumes]

    return start


@pytest.mark.parametrize("given", [GIVEN, {"ratio": "5", "beta": "0.95"}])
def test_the_options_that_made_a_network_let_it_grow_again_and_again(start, tmp_path, given):
    before = start(5, given)
    for peers in (7, 7, 12):
        after = start(peers, given)
        assert after[:5] == before and tally(after).clean
        assert abs(tally(after).issued - tally(before).issued / 5 * peers) <= 0.5
    assert not list((tmp_path / "desk").rglob("peer*[0-9]"))


def test_what_cannot_change_is_refused_with_a_way_that_works(start):
    start(5)
    with pytest.raises(BadInput, match=r"not shrink.*--peers 5"):
        start(4)
    for other in ({"supply": 2}, {"threshold": 4}):
        with pytest.raises(BadInput, match=r"--supply 1\.4 --threshold 3"):
            start(7, GIVEN | other)
    assert len(start(7, {"supply": 1.4, "threshold": 3})) == 7


def test_an_interrupted_admission_is_finished_and_delivers_no_home_twice(
    start, tmp_path, monkeypatch
):
    def full(file, volume, copy=shutil.copy):
        if volume.name == "7":
            raise OSError("no space left")
        return copy(file, volume)

    start(5)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(shutil, "copy", full)
        start(7)
    os.utime(key := tmp_path / "volumes/6" / KEY_FILE, (0, 0))
    assert tally(start(7)).clean and key.stat().st_mtime == 0


def test_a_newcomer_never_takes_a_volume_that_holds_something(start, tmp_path):
    start(2)
    (tmp_path / "volumes/3").mkdir()
    (tmp_path / "volumes/3/key").write_text("another's")
    with pytest.raises(ScripnetError, match="volume of peer3"):
        start(3)
    assert (tmp_path / "volumes/3/key").read_text() == "another's"


def test_witnesses_keep_their_volumes_when_peers_are_added_before_them(tmp_path):
    volumes = tmp_path / "volumes"
    for slot in "123":
        (volumes / slot).mkdir(parents=True)
    distribute(tmp_path / "desk", volumes, 2, None, Named(4, 3, 0.5), witnesses=1)
    (volumes / "3").rename(volumes / "4")
    (volumes / "3").mkdir()
    distribute(tmp_path / "desk", volumes, 3, None, Named(6, 3, 0.5), witnesses=1)
    assert [read_status(volumes / slot).name for slot in "34"] == ["peer3", "witness1"]


@pytest.mark.parametrize(("function", "room"), [("compose", 1021), ("run", 1022)])
def test_more_containers_than_a_bridge_has_ports_are_refused(function, room):
    given = {**GIVEN, "witnesses": 4, "docker": function == "run"}
    plan(function, given | {"peers": room - 4})
    with pytest.raises(BadInput, match=f"1,023 containers.* {room:,} for peers"):
        plan(function, given | {"peers": room - 3})
