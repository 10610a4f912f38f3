import json
import os
import re
import time
from urllib.request import ProxyHandler, build_opener

import pytest

from kit.apps import HTTP_FILES, SWARM, check_http_files, check_swarm, scripnet
from kit.brokers import free_port
from kit.containers import Project, leftovers
from kit.labs import tally
from scripnet.designer.issuance import issue
from scripnet.lab import simulate
from scripnet.lab.containers.compose import write_project
from scripnet.lab.containers.designer import Named, distribute
from scripnet.lab.containers.image import pack
from scripnet.lab.options import plan
from scripnet.protocol.errors import BadInput

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]

PROTOCOL = ["-r", "5", "--beta", "0.95"]
PEERS = int(os.environ.get("SCRIPNET_TEST_PEERS", "4"))
REPORTING, TRADES = "scripnet_members_reporting", 'scripnet_requests_total{outcome="trades"}'


@pytest.mark.slow
def test_twelve_containers_count_what_the_example_saw(image, tmp_path):
    options = ["--peers=12", "--seconds=15", "--docker", "--out", tmp_path / "out"]
    done = scripnet("lab", "--app", SWARM, *options, *PROTOCOL)
    assert done.returncode == 0, done.stderr
    check_swarm(tmp_path / "out", ["peer04", "peer08"])


@pytest.mark.slow
def test_containers_reach_each_others_own_servers(image):
    options = ["--peers=4", "--seconds=5", "--docker", "--direct", "--json"]
    done = scripnet("lab", "--app", HTTP_FILES, *options, "--supply=2", "--threshold=3")
    assert done.returncode == 0, done.stderr
    for name, address in check_http_files(json.loads(done.stdout)).items():
        assert address.rpartition(":")[0].endswith(f"-{name}")


@pytest.mark.slow
def test_a_project_trades_and_keeps_its_wallets(image, program, tmp_path):
    done = scripnet("compose", tmp_path, "--peers", PEERS, "--app", SWARM, *PROTOCOL, "--json")
    assert done.returncode == 0, done.stderr
    port = free_port()
    project = Project(program, tmp_path, image, WATCH_PORT=port, BROKER_PORT=free_port())

    def metrics():
        try:
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
                lines = page.read().decode().splitlines()
        except OSError:
            return {}
        samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
        return {name: float(value) for name, _, value in samples}

    def until_trading():
        deadline = time.monotonic() + 120
        while (seen := metrics()).get(REPORTING) != PEERS or seen[TRADES] < PEERS:
            assert time.monotonic() < deadline, seen
            time.sleep(0.5)

    try:
        project.compose("up", "-d")
        until_trading()
        project.down()
        before = project.wallets(PEERS)
        project.compose("up", "-d")
        until_trading()
        project.down()
        after = project.wallets(PEERS)
    finally:
        project.down(volumes=True)
    assert tally(before).clean and tally(after).clean
    assert tally(after).issued == json.loads(done.stdout)["tokens"]
    assert any(wallet.spent for wallet in before)
    for old, new in zip(before, after, strict=True):
        assert (old.id, old.network) == (new.id, new.network)
        assert all(dict(new.spent)[serial] >= hop for serial, hop in old.spent)
    assert not leftovers(project.label)


@pytest.mark.slow
def test_compose_replaces_only_its_own_project_and_only_if_forced(tmp_path):
    def compose(*options):  # with no `docker` on the path, so no wheels are gathered
        env = {**os.environ, "PATH": str(tmp_path)}
        return scripnet("compose", tmp_path, "--supply=2", "--threshold=3", *options, env=env)

    file = tmp_path / "compose.yaml"
    file.write_text("mine")
    assert compose("--force").returncode == 2 and file.read_text() == "mine"
    file.rename(tmp_path / "notes")
    assert compose("--peers=40").returncode == 0
    assert compose("--peers=3").returncode == 2 and "peer40:/data" in file.read_text()
    assert compose("--peers=3", "--force").returncode == 0 and "peer4" not in file.read_text()
    assert (tmp_path / "notes").read_text() == "mine"


def test_each_project_has_a_valid_name_of_its_own_and_keeps_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))  # with no `docker`, no wheels are gathered
    experiment = plan("compose", {"supply": 2, "threshold": 3})

    def name(folder):
        write_project(folder, experiment, {}, force=True)
        settings = (folder / ".env").read_text() if (folder / ".env").exists() else ""
        return re.findall("(?m)^COMPOSE_PROJECT_NAME=(.*)", settings)

    folders = [tmp_path / it for it in ("a/swarm", "b/swarm", "_My Net.1", "群")]
    (folders[0]).mkdir(parents=True)
    (folders[0] / ".env").write_text("WATCH_PORT=9000")
    names = [name(folder) for folder in folders]
    assert len({it for (it,) in names}) == 4
    assert all(re.fullmatch("[a-z0-9][a-z0-9-]*", it) for (it,) in names)
    assert (folders[0] / ".env").read_text().startswith("WATCH_PORT=9000\n")
    (folders[1] / ".env").unlink()
    assert [name(folder) for folder in folders] == names
    (folders[2] / ".env").write_text("COMPOSE_PROJECT_NAME=mine\n")
    assert name(folders[2]) == ["mine"]
    (folders[3] / ".env").unlink()
    (folders[3] / ".scripnet").write_text("as release 3 wrote it\n")
    assert name(folders[3]) == []


def test_an_image_gets_no_earlier_report(tmp_path):
    (tmp_path / "data").mkdir()
    for name in ("app.py", "data/peers.csv", "notes.csv"):
        (tmp_path / name).touch()
    for out in (tmp_path, tmp_path / "report"):
        simulate(supply=2, threshold=3, rounds=2, out=out, requests=True)
    assert sorted(pack(tmp_path / "app.py").files) == ["app.py", "data/peers.csv", "notes.csv"]


def test_the_designer_refuses_volumes_of_another_protocol(tmp_path):
    for number in "12":
        (tmp_path / "volumes" / number).mkdir(parents=True)
    distribute(tmp_path / "desk", tmp_path / "volumes", 2, None, Named(4, 3, 0.5))
    with pytest.raises(BadInput, match="2 peers, 4 tokens and threshold 3"):
        distribute(tmp_path / "desk", tmp_path / "volumes", 2, None, Named(4, 5, 0.5))


def test_an_image_gets_an_apps_folder_without_its_secrets(tmp_path):
    kept = ["app.py", "data/words.txt", "requirements.txt", "secrets.py"]
    left = [".env", ".git/config", "env/pyvenv.cfg", "env/lib/x.py", "tls.key", "secrets.json"]
    for name in kept + left:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    issue(tmp_path / "net", ["ada", "bob"], [1, 1], 2)
    (tmp_path / "net/peers/ada").rename(tmp_path / "ada")
    (tmp_path / "login").write_text("-----BEGIN OPENSSH PRIVATE KEY-----\n")
    (tmp_path / "link").symlink_to(".env")
    (tmp_path / "requirements.txt").write_text("# ours\nscripnet\nhttpx[http2]>=0.27  # web\n")
    packed = pack(tmp_path / "app.py")
    assert (sorted(packed.files), packed.requirements) == (kept, ["httpx[http2]>=0.27"])

    (tmp_path / "requirements.txt").write_text("six\n-e ../mine\n")
    with pytest.raises(BadInput, match="line 2"):
        pack(tmp_path / "app.py")
