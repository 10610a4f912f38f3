"""What a member is told of the others and of itself, and what its home remembers."""

import asyncio
import json
import subprocess
import sys

import pytest

from kit.networks import homes, running, until
from kit.renewals import renew
from scripnet.node import HomeError, Node, Refused
from scripnet.node.control import handover
from scripnet.node.membership.status import read_status
from scripnet.node.transport.address import Broker, remember_broker, usual_broker


async def command(*words):
    words = [sys.executable, "-m", "scripnet.cli", *map(str, words)]
    return await asyncio.to_thread(subprocess.check_output, words, text=True)


@pytest.mark.slow
async def test_members_lists_the_others_while_the_home_is_open(tmp_path, broker):
    ada, bob, cy, _ = homes(tmp_path, [1] * 4, 2, witnesses=["ada", "bob"])
    async with (
        running([bob], broker) as (seller,),
        Node(cy, broker) as idle,
        handover.running(Node(ada, broker), ada),
    ):
        assert json.loads(await command("members", ada, "--json"))["members"] == [
            {"id": seller.id, "name": "bob", "services": ["shout"], "witness": True},
            {"id": idle.id, "name": "cy", "services": [], "witness": False},
        ]


def test_a_home_remembers_its_broker_but_no_login(run, tmp_path, broker, monkeypatch):
    monkeypatch.setattr("scripnet.cli.commands.member.log_warnings", lambda: None)
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    monkeypatch.delenv("SCRIPNET_BROKER")
    network, url = read_status(ada).network, broker.replace("://", "://someone:secret@")
    assert run(f"join {ada} {network} --broker {url}")[0] == 0
    assert (ada / "broker").read_text() == broker + "\n"
    assert run(f"members {ada}")[:2] == (0, "No other member is online.\n")
    with monkeypatch.context() as patch:
        patch.setenv("SCRIPNET_BROKER", "mqtt://127.0.0.1:1")
        assert "127.0.0.1:1:" in run(f"members {ada}")[2]
        assert run(f"members {ada} --broker {broker}")[0] == 0


def test_remembered_files_are_found_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("SCRIPNET_BROKER", raising=False)
    (folder := tmp_path / "a, b&c").mkdir()
    monkeypatch.chdir(folder)
    remember_broker(tmp_path, "mqtts://token@[::1]:1?ca=ca.crt, wss://u:p,w@localhost/x")
    monkeypatch.chdir(tmp_path)
    assert usual_broker(tmp_path).endswith(",wss://localhost/x")
    assert Broker.parse(usual_broker(tmp_path)) == Broker(
        "::1", 1, "mqtts", ca=str(folder / "ca.crt")
    )
    (tmp_path / "broker").write_text("http://")
    with pytest.raises(HomeError, match="Mend or delete it"):
        usual_broker(tmp_path)


@pytest.mark.slow
async def test_a_dropped_member_is_told_so_from_then_on(tmp_path, broker, mosquitto_url):
    paths = homes(tmp_path / "net", [1] * 5, 2)
    async with running(paths, broker):
        await renew(tmp_path / "net", broker, roster="name\nada\nbob\ncy\ndee\n")
        await until(lambda: read_status(paths[4]).dropped)
    said = await command("status", paths[4])
    assert "renewed without this member" in said and "by itself" not in said
    async with Node(paths[4], mosquitto_url) as eve:  # a broker that knows of no renewal
        with pytest.raises(Refused, match="renewed without this member"):
            await eve.request("shout")
