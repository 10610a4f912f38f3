"""What a trade and a presence cost in messages, bytes and CPU: the inputs of docs/deployment.md.

    python benchmarks/costs.py      (needs Mosquitto and the `test` extra)

The witnesses have processes of their own and do not trade, so their share can be told apart.
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from random import Random

import psutil

from scripnet.designer.issuing import issue
from scripnet.lab.member import echo_node
from scripnet.node import NoTokens, Refused
from scripnet.node.mqtt import MqttLink
from scripnet.protocol.encoding import decode
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Presence
from scripnet.protocol.topics import Topics

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from kit.brokers import mosquitto

WITNESSES, TRADERS, TRADES = 4, 6, 200
HEADER = 5  # bytes that MQTT adds to a topic and a payload


async def trade(traders, random):
    done = 0
    while done < TRADES:
        client, server = random.sample(traders, 2)
        with suppress(NoTokens, Refused):
            await client.request("echo", b"ping", peer=server.id)
            done += 1


@asynccontextmanager
async def overheard(url, topic):
    link, messages = MqttLink(url), []
    link.on_message = lambda *message: messages.append(message)
    link.subscribe(topic)
    await link.open()
    yield messages
    await asyncio.sleep(0.5)
    await link.close()


def size(messages):
    return sum(len(topic) + len(payload) + HEADER for topic, payload in messages)


def cpu(pids):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


async def measure(folder, broker):
    names = [f"peer{i}" for i in range(WITNESSES + TRADERS)]
    network = issue(folder, names, [10] * len(names), 60, witnesses=names[:WITNESSES])
    homes, topics, random = [folder / "peers" / n for n in names], Topics(network.id), Random(1)
    async with AsyncExitStack() as stack:
        witnesses = []
        for home in homes[:WITNESSES]:
            command = [sys.executable, "-m", "scripnet.cli", "run", home, "--broker", broker.url]
            witnesses.append(stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE)))
            stack.callback(witnesses[-1].terminate)
        for witness in witnesses:
            witness.stdout.readline()
        traders = [
            await stack.enter_async_context(echo_node(home, broker.url))
            for home in homes[WITNESSES:]
        ]
        await trade(traders, random)  # first contacts cost more

        groups = {
            "client and server": [psutil.Process().pid],
            "witnesses": [witness.pid for witness in witnesses],
            "broker": [broker.process.pid],
        }
        before = {name: cpu(pids) for name, pids in groups.items()}
        await trade(traders, random)
        for name, pids in groups.items():
            print(f"a trade: {1000 * (cpu(pids) - before[name]) / TRADES:.2f} ms of CPU, {name}")

        async with overheard(broker.url, topics.root + "inbox/+") as letters:
            await trade(traders, random)
        print(f"a trade: {len(letters) / TRADES:.1f} messages, {size(letters) / TRADES:.0f} bytes")

        async with overheard(broker.url, topics.presences + "#") as presences:
            pass
        start = time.process_time()
        for _, payload in presences * 100:
            presence = decode(payload, Presence)
            network.check_pass(presence.member)
            check_signed(network.id, presence, presence.member.card.key)
        each = 1000 * (time.process_time() - start) / (100 * len(presences))
        print(f"a presence: {size(presences) / len(presences):.0f} bytes, {each:.2f} ms of CPU")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, mosquitto() as server:
        asyncio.run(measure(Path(scratch, "net"), server))
