import asyncio
import getpass
import json
import subprocess
import sys

import pytest

from kit.brokers import mosquitto, nats
from kit.certificates import certify
from kit.networks import until
from scripnet.node.transport import doctor
from scripnet.node.transport.address import Broker
from scripnet.node.transport.doctor import examine, judge_latency
from scripnet.node.transport.fast_connection import TESTED

OPEN = f"user {getpass.getuser()}\nallow_anonymous true\n"
SCRIPNET = [sys.executable, "-m", "scripnet.cli"]
NETWORK = b"\x11" * 32


async def faults(url, network=None):
    """What is not in order, but for latency, which depends on the machine."""
    return {
        found.check: f"{found.verdict}: {found.detail}. {found.remedy}"
        async for found in examine(url, network)
        if found.verdict != "ok" and (found.check, found.verdict) != ("latency", "note")
    }


async def only_fault(url, check, network=None):
    found = await faults(url, network)
    assert list(found) == [check]
    return found[check]


async def test_a_sound_broker_passes(url, kind):
    notes = {"forgetful": "note: not kept", "rabbitmq": "note: kept, but not shown to wildcard"}
    if kind in notes:
        assert notes[kind] in await only_fault(url, "retained")
    else:
        assert await faults(url) == {}


async def test_our_own_broker_passes(broker):
    assert await faults(broker) == {}


async def test_a_stopped_broker_and_a_missing_login_are_named():
    with mosquitto("allow_anonymous false") as server:
        assert "SCRIPNET_USERNAME" in await only_fault(server.url, "login")
    assert "that it is running" in await only_fault(server.url, "login")


async def test_an_unknown_authority_is_named(tmp_path):
    certify(tmp_path, "server", certify(tmp_path, "ca"))
    files = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    with mosquitto(OPEN + files) as server:
        url = server.url.replace("mqtt", "mqtts")
        assert "SCRIPNET_CA" in await only_fault(url, "login")
        assert await faults(f"{url}?ca={tmp_path}/ca.crt") == {}


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ("topic readwrite elsewhere/#", "any topic"),
        ("topic read scripnet/#", "any topic"),
        ("topic readwrite scripnet/#\ntopic deny scripnet/+/fraud/#", "these topics: fraud."),
        ("topic readwrite scripnet/+/inbox/#", "these topics: presence, "),
    ],
)
async def test_silent_access_rules_are_named(tmp_path, monkeypatch, rules, named):
    monkeypatch.setattr(doctor, "PATIENCE", 1)
    (tmp_path / "acl").write_text(rules + "\n")
    with mosquitto(f"{OPEN}acl_file {tmp_path}/acl") as server:
        assert named in await only_fault(server.url, "messages")


async def test_rules_for_one_network_pass_with_its_id(tmp_path):
    (tmp_path / "acl").write_text(f"topic readwrite scripnet/{NETWORK.hex()}/#\n")
    with mosquitto(f"{OPEN}acl_file {tmp_path}/acl") as server:
        assert await faults(server.url, NETWORK) == {}


async def test_connections_that_evict_each_other_are_named():
    with mosquitto(OPEN + "use_username_as_clientid true") as server:
        url = server.url.replace("//", "//ada@")
        assert "use_username_as_clientid" in await only_fault(url, "connections")


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
@pytest.mark.slow
async def test_a_packet_limit_is_found(setting):
    with mosquitto(f"{OPEN}{setting} 65536") as server:
        assert "fail: the limit is about 64 KiB" in await only_fault(server.url, "packets")
    with mosquitto(f"{OPEN}{setting} 131072") as server:
        assert await faults(server.url) == {}


async def test_a_will_that_never_comes_is_named(mosquitto_url, monkeypatch):
    """No broker here can turn wills off, so the will is left out on the way."""
    make = doctor.Probe
    monkeypatch.setattr(doctor, "Probe", lambda broker, will: make(broker, None))
    monkeypatch.setattr(doctor, "PATIENCE", 1)
    assert "fail: a will" in await only_fault(mosquitto_url, "wills")


async def test_nagles_algorithm_is_named():
    """The kernel's delay is a floor that load cannot lower."""
    with mosquitto(OPEN + "set_tcp_nodelay false") as server:
        *_, latency = [found async for found in examine(server.url)]
    assert latency.verdict == "note" and "set_tcp_nodelay true" in latency.remedy


def test_a_held_message_is_told_from_a_distant_broker():
    assert judge_latency(0.080, 0.081)[0] == "ok"
    verdict, _, remedy = judge_latency(0.001, 0.041)
    assert verdict == "note" and "set_tcp_nodelay true" in remedy


async def retained(url):
    async with doctor.probing(Broker.parse(url)) as reader:
        await reader.listen("#")
        assert await reader.echoes("mark")
        return [topic for topic, _ in reader.heard if topic != "mark"]


@pytest.mark.parametrize("ending", ["finished", "cancelled", "killed"])
async def test_nothing_is_left_behind(monkeypatch, ending):
    keepers, send, hears = [], doctor.Probe.send, doctor.Probe.hears

    def noting(self, topic, payload, retain=False):
        if retain and payload:
            keepers.append(self)
        send(self, topic, payload, retain)

    async def stalling(self, topic, payload, patience=None):
        if payload == b"kept":
            await asyncio.Event().wait()
        return await hears(self, topic, payload, patience)

    with mosquitto() as server:
        if ending == "finished":
            await faults(server.url)
        else:
            monkeypatch.setattr(doctor.Probe, "send", noting)
            monkeypatch.setattr(doctor.Probe, "hears", stalling)
            work = asyncio.create_task(faults(server.url))
            await until(lambda: keepers)
            while not await retained(server.url):
                pass
            if ending == "killed":
                await keepers[0].vanish()
            work.cancel()
            await asyncio.wait([work])
        async with asyncio.timeout(20):
            while await retained(server.url):
                pass


@pytest.mark.slow
def test_the_exit_code_says_whether_it_will_do(forgetful_url):
    def doctor(*words):
        return subprocess.run([*SCRIPNET, "doctor", *words], capture_output=True, text=True)

    done = doctor("--broker", forgetful_url)
    assert done.returncode == 0 and "publish --stay" in done.stdout
    with nats(settings="max_payload: 65536") as (server,):
        done = doctor("--broker", f"{forgetful_url},{server.url}", "--json")
    report = json.loads(done.stdout)
    failed = [(c["broker"], c["check"]) for c in report["checks"] if c["verdict"] == "fail"]
    assert (done.returncode, report["usable"], failed) == (1, False, [(server.url, "packets")])


def test_libraries_that_cost_more_cpu_are_named_with_the_pins(broker):
    other = "import paho.mqtt, scripnet.cli.app as a; paho.mqtt.__version__ = '2.99'; a.main()"
    command = [sys.executable, "-c", other, "doctor", "--broker", broker]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "paho-mqtt 2.99, a node takes up to three times" in done.stdout
    assert "pip install aiomqtt=={} paho-mqtt=={}".format(*max(TESTED)) in done.stdout
