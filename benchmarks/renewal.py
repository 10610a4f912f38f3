"""How long a renewal pauses trade among live members, and how the designer's work grows.

Two worker processes host the members, on one Mosquitto. The pause runs from the closing until the
last member has moved, and two of them have traded again.
"""

import argparse
import asyncio
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from kit.brokers import mosquitto
from kit.echo import echo_node
from scripnet.designer.issuance import issue, peer_names
from scripnet.lab.hosts import processes
from scripnet.lab.hosts.echo import SERVICE
from scripnet.node import tasks
from scripnet.node.tasks import all_of

WORKERS = 2


async def host(homes, url, pipe):
    nodes = [echo_node(home, url) for home in homes]
    await all_of((node.__aenter__() for node in nodes), 8)
    await all_of((a.request(SERVICE, peer=b.id) for a, b in pairs(nodes)), 16)
    first = nodes[0]._peer.post.network.id
    pipe.send("ready")
    while not any(node._peer.wallet.closed for node in nodes):
        await asyncio.sleep(0.05)
    closed = time.time()
    while any(node._peer.post.network.id == first or node._running_peer._moving for node in nodes):
        await asyncio.sleep(0.05)
    await nodes[-1].request(SERVICE, peer=nodes[-2].id, timeout=120)
    pipe.send((closed, time.time()))
    await asyncio.Event().wait()


def pairs(nodes):
    return zip(nodes[::2], nodes[1::2], strict=False)


def work(*arguments):
    tasks.run(host(*arguments))


def measure(members):
    with tempfile.TemporaryDirectory() as folder, mosquitto() as broker:
        issue(net := Path(folder, "net"), names := peer_names(members), [3] * members, 6)
        pipes, workers = [], []
        for first in range(WORKERS):
            ours, theirs = multiprocessing.Pipe()
            homes = [net / "peers" / name for name in names[first::WORKERS]]
            workers.append(multiprocessing.Process(target=work, args=(homes, broker.url, theirs)))
            workers[-1].start()
            theirs.close()
            pipes.append(ours)
        try:
            for pipe in pipes:
                pipe.recv()
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            renew = processes.module("scripnet.cli", "renew", net, "--yes", "--broker", broker.url)
            subprocess.run(renew, check=True, capture_output=True)
            cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            closed, resumed = zip(*(pipe.recv() for pipe in pipes), strict=True)
        finally:
            for worker in workers:
                worker.kill()
                worker.join()
    print(f"{members:8,} {max(resumed) - min(closed):7.1f} s {cpu:12.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, nargs="+", default=[250, 500, 1000])
    print(" members     pause  designer's CPU")
    for members in parser.parse_args().members:
        measure(members)
