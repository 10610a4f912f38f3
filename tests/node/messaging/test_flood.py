import json
import random
import re
import socket
import sys
from collections import Counter
from pathlib import Path

import pytest

from kit.brokers import mosquitto
from kit.networks import a_token, ask_for_offer, homes, parts, running, until
from kit.processes import MARK, processes
from scripnet.lab.measures.audit import audit
from scripnet.node.storage.home import Home
from scripnet.protocol.encoding import encode
from scripnet.protocol.fraud import Complaints, Proof
from scripnet.protocol.limits import PACKET
from scripnet.protocol.messages import Hello, Letter, Presence
from scripnet.protocol.tokens import Vote
from scripnet.protocol.topics import Topics

MESSAGES = 100_000
BATCH = 400  # two are in flight; Mosquitto drops what is queued for a client beyond 1000
CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


def publish_packet(topic, payload):
    """Written out because a client library would take longer to send than the node to refuse."""
    body = len(topic).to_bytes(2) + topic.encode() + payload
    header, left = bytearray(b"\x30"), len(body)
    while left > 127:
        header.append(left & 127 | 128)
        left >>= 7
    return bytes([*header, left]) + body


def peak_memory(pid):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def garbage(rng, topics, target, recorded, offer, stranger):
    """Endless (topic, payload) pairs."""
    inbox = topics.inbox(target.key)
    hello = encode([Letter(bytes(12), Hello())])
    presence = stranger.identity.sign(stranger.network.id, Presence(stranger.own, True, ("shout",)))
    framing = Proof(offer, Complaints((Vote(0, bytes(64)), Vote(1, bytes(64)))))
    while True:
        someone = rng.randbytes(32)
        topic, real = rng.choice(
            [
                (inbox, rng.choice(recorded)),
                (inbox, stranger.seal(target, rng.randbytes(12), hello)),
                (topics.presence(rng.choice([someone, target.key]), True), encode(presence)),
                (topics.frauds + someone.hex(), encode(framing)),
            ]
        )
        at, luck = rng.randrange(len(real)), rng.random()
        if luck < 0.005:
            yield topic, real + bytes(rng.randint(PACKET, 3 * PACKET))
        elif luck < 0.3:
            yield topic, real  # replayed, or from one with no pass, or a false accusation
        elif luck < 0.5:
            yield topic, real[:at] + bytes([real[at] ^ rng.randint(1, 255)]) + real[at + 1 :]
        elif luck < 0.75:
            yield topic, real[:at]
        else:
            yield topic, rng.choice([rng.randbytes(at), b"\x91" * 2000, b"\xdd\xff\xff\xff\xff"])


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's memory from /proc")
@pytest.mark.slow
async def test_a_flood_leaves_a_node_trading_small_and_quiet(tmp_path):
    target, *others = homes(tmp_path / "net", [0, 6, 1, 1], 8)
    stranger = Home(homes(tmp_path / "elsewhere", [1, 1], 2)[0]).keyring()
    card, topics = Home(target).card, Topics(Home(target).network.id)
    inbox, recorded = topics.inbox(card.key), []
    with mosquitto() as broker, processes(tmp_path, broker.url) as nodes:
        nodes.start(target)
        await until(lambda: nodes.events("ready"))
        async with running(others, broker.url) as (bob, cy, _):
            link = parts(bob).link

            def record(topic, payload, retain=False, publish=link.publish):
                if topic == inbox:
                    recorded.append(payload)
                publish(topic, payload, retain)

            link.publish = record
            for word in (b"one", b"two", b"three"):
                await bob.request("shout", word, peer="ada")
            offer = (await ask_for_offer(bob, cy, a_token(bob))).offer

        flood = garbage(random.Random(3), topics, card, recorded, offer, stranger)
        sent, replays, before = Counter(), 0, peak_memory(nodes.pids[target])
        with socket.create_connection(("127.0.0.1", broker.port)) as wire:
            wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            wire.sendall(CONNECT)
            for marks in range(MESSAGES // BATCH + 1):
                batch = [next(flood) for _ in range(BATCH if marks else 0)]
                sent.update(topic.split("/")[2] for topic, _ in batch)
                replays += sum(payload in recorded for _, payload in batch)
                packets = b"".join(publish_packet(*m) for m in [*batch, (inbox, MARK)])
                await until(lambda marks=marks: len(nodes.events("received")) >= marks - 1)
                wire.sendall(packets)
            await until(lambda: len(nodes.events("received")) > MESSAGES // BATCH)

        first, *_, last = (Counter(json.loads(counts)) for counts in nodes.events("received"))
        assert last - first >= sent and sent.total() == MESSAGES and len(sent) == 3
        assert replays > 5000
        grown = peak_memory(nodes.pids[target]) - before
        assert grown < 8 * 2**20
        async with running(others, broker.url) as (bob, *_):
            assert await bob.request("shout", b"still", peer="ada") == b"STILL"

    assert nodes.events("served") == ["one", "two", "three", "still"]
    # The other witnesses are off during the flood, and the node may say so, and that they are back.
    lines = nodes.log().splitlines()
    on_witnesses = [line for line in lines if re.match("WARNING (No witness|Witnesses)", line)]
    assert len(on_witnesses) <= 3
    lines = [line for line in lines if line not in on_witnesses]
    assert 1 <= len(lines) <= 4 and all(line.startswith("WARNING dropped") for line in lines)
    with Home(target).peek() as wallet:
        assert (len(wallet.tokens), len(wallet.frauds)) == (4, 0)
    assert audit(tmp_path / "net").held == 8
    print(f"{replays} replays, peak memory grew {grown:,} bytes, {len(lines)} log lines")
