import json
import subprocess
import sys

from scripnet.designer import issue
from scripnet.node.storage.home import Home


def test_one_process_runs_several_homes(tmp_path, broker):
    homes = issue(tmp_path, peers=2, witnesses=4, supply=2, threshold=3).homes
    command = [sys.executable, "-m", "scripnet.cli", "run", homes["peer1"], homes["witness1"]]
    with subprocess.Popen([*command, "--json", "--broker", broker], stdout=subprocess.PIPE) as one:
        try:
            members = json.loads(one.stdout.readline())["members"]
        finally:
            one.terminate()
    assert [(each["name"], each["holding"]) for each in members] == [("peer1", 2), ("witness1", 0)]
    assert one.returncode == 0


def test_the_one_bad_home_is_named(run, tmp_path, monkeypatch):
    monkeypatch.setattr("scripnet.cli.commands.member.log_warnings", lambda: None)
    monkeypatch.setattr("scripnet.node.control.handover.HANDOVER", 0.2)
    issue("net", peers=4, supply=2, threshold=3)
    for other, status in (("nowhere", 1), ("net/peers/peer2", 1), ("net/peers/../peers/peer1", 2)):
        with Home(tmp_path / "net/peers/peer2").open():
            code, _, error = run(f"run net/peers/peer1 {other}")
        assert code == status and other in error
