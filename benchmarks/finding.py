"""What it costs a newcomer to find a provider or a name, as the network grows.

Every member has announced itself through Mosquitto, sells the service and answers lookups. They
are real presence announcers on one shared connection, with no wallets.
"""

import argparse
import asyncio
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from random import Random
from types import SimpleNamespace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from kit.brokers import mosquitto
from scripnet.designer.issuance import issue
from scripnet.node import Node
from scripnet.node.discovery.presence import PresenceAnnouncer
from scripnet.node.storage.home import Home, read_document
from scripnet.node.transport.link import MqttLink
from scripnet.protocol.charter import Card, Pass
from scripnet.protocol.documents import DESIGNER_FILE, KeyDocument
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.keys import Identity
from scripnet.protocol.topics import Topics


async def crowd(net, url, members, ready):
    network, random = Home(net / "peers/seeker").network, Random(1)
    designer = Identity(read_document(net / DESIGNER_FILE, KeyDocument).seed)
    link, topics, hearers = MqttLink(url), Topics(network.id), defaultdict(list)
    link.on_message = lambda topic, call: [each.on_seek(topic, call) for each in hearers[topic]]
    link.subscribe(topics.seeks + "#")
    await link.open()
    for number in range(members):
        who, sought = Identity(random.randbytes(32)), set()
        own = designer.sign(network.id, Pass(Card(f"m{number}", who.key, who.seal)))
        shared = SimpleNamespace(subscribe=sought.add, publish=link.publish)
        keyring = Keyring(network, who, own)
        post = SimpleNamespace(
            keyring=keyring, network=network, me=who.key, topics=topics, link=shared
        )
        (announcer := PresenceAnnouncer(post, ["echo"])).announce()
        announcer._cancel_timers()  # nobody shows it its own presence
        for topic in sought:
            hearers[topic].append(announcer)
        await asyncio.sleep(0)
    ready.set()
    await asyncio.Event().wait()


async def find(home, url, question):
    """Seconds until the first answer, and the bytes heard until a second later."""
    async with Node(home, url) as node:
        peer, heard = node._peer, []
        await peer.announcer.announced()
        receive = peer.link.on_message
        peer.link.on_message = lambda t, p: (heard.append(len(t) + len(p)), receive(t, p))
        began = time.perf_counter()
        while not question(peer.directory):
            await peer.post.changed.wait()
        took = time.perf_counter() - began
        await asyncio.sleep(1)
        return took, sum(heard)


def host(*arguments):
    asyncio.run(crowd(*arguments))


def measure(members, repeats):
    with tempfile.TemporaryDirectory() as folder, mosquitto() as broker:
        issue(net := Path(folder, "net"), ["seeker", "witness"], [1, 0], 3)
        ready = multiprocessing.Event()
        others = multiprocessing.Process(target=host, args=(net, broker.url, members, ready))
        others.start()
        row = f"{members:8,}"
        try:
            if not ready.wait(300):
                raise SystemExit("the members did not start")
            for question in (lambda it: it.providers("echo"), lambda it: it.named("m77")):
                home = net / "peers/seeker"
                runs = [asyncio.run(find(home, broker.url, question)) for _ in range(repeats)]
                seconds, size = map(statistics.median, zip(*runs, strict=True))
                row += f" {1000 * seconds:9.0f} ms {size / 1000:7.1f} kB"
        finally:
            others.kill()
    print(row, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print(" members              a provider                  a name")
    for members in options.members:
        measure(members, options.repeats)
