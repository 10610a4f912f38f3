"""One file over loopback: through Mosquitto, over the direct connection, and with libtorrent.

Bare aiomqtt frames show what the broker can carry. Then four pairs fetch directly at once, with
the broker on a fast line and behind 1 Mbit/s. Every sender and every receiver has a new process
of its own, and the four witnesses share another. Peak memory is read from /proc, so it needs Linux.
"""

import argparse
import asyncio
import filecmp
import multiprocessing
import os
import socket
import statistics
import sys
import tempfile
import time
from contextlib import AsyncExitStack, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import aiomqtt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from kit.brokers import mosquitto
from kit.lines import slow_line
from scripnet.designer.issuance import issue
from scripnet.node import Node, tasks
from scripnet.protocol.limits import BYTES_PER_TOKEN, FRAME

MIB = 1 << 20
SMALL = 8  # MiB in the file against which peak memory is compared
PAIRS = 4
SLOW = 1e6  # bits a second each way, for all members together
WINDOW = 64  # a broker drops what it cannot queue, so bare frames need flow control too
PATIENCE = 600  # seconds for any one step
WITNESSES = ["w1", "w2", "w3", "w4"]
LOOPBACK_ONLY = {
    "listen_interfaces": "127.0.0.1:0",
    "enable_dht": False,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_outgoing_utp": False,  # TCP, as ours: uTP is slower over loopback
    "enable_incoming_utp": False,
}


class Fetch(NamedTuple):
    rate: float  # MiB/s
    seller_peak: float  # MiB
    buyer_peak: float
    brokered: float  # the bytes that the broker received, as a share of the files'


class Worker:
    """The parent's end of `work(pipe, *arguments)`, which runs in another process."""

    def __init__(self, child, pipe):
        self._child, self._pipe = child, pipe

    def go(self):
        self._pipe.send(None)

    def answer(self):
        if not self._pipe.poll(PATIENCE):
            raise SystemExit(f"{self._child.name} did not answer in {PATIENCE} s")
        return self._pipe.recv()

    def peak(self):
        status = Path(f"/proc/{self._child.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def run_and_stay(work, *arguments):
    """The process stays until it is killed, so that its peak memory can still be read."""
    tasks.run(work(*arguments))
    time.sleep(PATIENCE)


@contextmanager
def worker(work, *arguments):
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    child = spawn.Process(target=run_and_stay, args=(work, theirs, *arguments), name=work.__name__)
    child.start()
    theirs.close()
    try:
        yield Worker(child, ours)
    finally:
        child.kill()
        child.join()


async def stay(pipe, answer=None):
    pipe.send(answer)
    await asyncio.Event().wait()


def write_file(path, mib):
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(os.urandom(MIB))
        os.fsync(file.fileno())
    return path


def is_copied(file, folder):
    filecmp.clear_cache()
    return filecmp.cmp(file, folder / file.name, shallow=False)


def require_copy(file, folder):
    assert is_copied(file, folder), f"the copy of {file.name} differs"


async def witness(pipe, homes, url):
    async with AsyncExitStack() as stack:
        for home in homes:
            await stack.enter_async_context(Node(home, url))
        await stay(pipe)


async def sell(pipe, home, url, file, direct):
    async with Node(home, url, listen="127.0.0.1:0" if direct else None) as node:
        await node.share(file)
        await stay(pipe)


async def buy(pipe, home, url, name, into, direct):
    async with Node(home, url, direct=direct) as node:
        while not (found := await node.search(name)):
            await asyncio.sleep(0.1)
        pipe.send(None)
        await asyncio.to_thread(pipe.recv)
        began = time.perf_counter()
        await node.fetch(found[0], into)
        await stay(pipe, found[0].size / MIB / (time.perf_counter() - began))


async def broker_received(port):
    """By Mosquitto's own count, which it publishes once a second. The retained one is stale."""
    async with mqtt_client(port) as mqtt:
        await mqtt.subscribe("$SYS/broker/bytes/received")
        async for message in mqtt.messages:
            if not message.retain:
                return int(message.payload)
    raise SystemExit("the broker gave no count of its bytes")


async def narrow_line(pipe, url):
    async with slow_line(url, up=SLOW, down=SLOW) as line:
        await stay(pipe, line.url)


def fetch(files, direct, slow=False):
    """A pair for each file, all at once, on a new network. Gives each pair's figures."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(mosquitto("allow_anonymous true\nsys_interval 1"))

        def start(*job):
            return stack.enter_context(worker(*job))

        url = start(narrow_line, broker.url).answer() if slow else broker.url
        size, pairs = files[0].stat().st_size, range(len(files))
        price = -(-size // BYTES_PER_TOKEN)
        names = [f"{role}{pair}" for role in ("buyer", "seller") for pair in pairs] + WITNESSES
        holdings = [price if name.startswith("buyer") else 0 for name in names]
        issue(folder / "net", names, holdings, price, witnesses=WITNESSES)
        homes = folder / "net/peers"
        start(witness, [homes / name for name in WITNESSES], url).answer()
        sellers = [start(sell, homes / f"seller{n}", url, files[n], direct) for n in pairs]
        for seller in sellers:
            seller.answer()
        buyers = [
            start(buy, homes / f"buyer{n}", url, files[n].name, folder / "in", direct)
            for n in pairs
        ]
        for buyer in buyers:
            buyer.answer()
        before = asyncio.run(broker_received(broker.port))
        for buyer in buyers:
            buyer.go()
        rates = [buyer.answer() for buyer in buyers]
        brokered = (asyncio.run(broker_received(broker.port)) - before) / (size * len(files))
        for file in files:
            require_copy(file, folder / "in")
        return [Fetch(rates[n], sellers[n].peak(), buyers[n].peak(), brokered) for n in pairs]


def add_torrent(torrent, folder):
    import libtorrent  # only here, so that it is no part of a node's memory

    session = libtorrent.session(LOOPBACK_ONLY)
    added = libtorrent.load_torrent_buffer(torrent)
    added.save_path = str(folder)
    # The session's queue would start it only at its next tick.
    added.flags &= ~(libtorrent.torrent_flags.auto_managed | libtorrent.torrent_flags.paused)
    return session, session.add_torrent(added)


async def seed(pipe, file):
    import libtorrent

    listed = libtorrent.create_torrent(libtorrent.list_files(str(file)))
    libtorrent.set_piece_hashes(listed, str(file.parent))
    torrent = libtorrent.bencode(listed.generate())
    session, handle = add_torrent(torrent, file.parent)
    while not handle.status().is_seeding:
        await asyncio.sleep(0.01)
    await stay(pipe, (torrent, session.listen_port()))


async def leech(pipe, torrent, port, into):
    """Timed from the first byte, since libtorrent may wait for its next tick before it asks."""
    _session, handle = add_torrent(torrent, into)
    handle.connect_peer(("127.0.0.1", port))
    while not handle.status().total_done:
        await asyncio.sleep(0.002)
    began = time.perf_counter()
    while not (status := handle.status()).is_seeding:
        await asyncio.sleep(0.005)
    await stay(pipe, status.total_done / MIB / (time.perf_counter() - began))


def torrent_rate(file):
    with (
        tempfile.TemporaryDirectory() as into,
        worker(seed, file) as seeder,
        worker(leech, *seeder.answer(), into) as leecher,
    ):
        rate, deadline = leecher.answer(), time.monotonic() + 60
        # It counts a piece once it is checked, which may be before it is written.
        while time.monotonic() < deadline and not is_copied(file, Path(into)):
            time.sleep(0.5)
        require_copy(file, Path(into))
        return rate


def mqtt_client(port):
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    return aiomqtt.Client("127.0.0.1", port, socket_options=nodelay)


async def send_frames(pipe, port):
    frame = os.urandom(FRAME)
    async with mqtt_client(port) as mqtt:
        await mqtt.subscribe("more")
        pipe.send(None)
        async for message in mqtt.messages:
            for _ in range(int(message.payload)):
                await mqtt.publish("frames", frame)


async def receive_frames(port, size):
    count, step = size // FRAME // WINDOW * WINDOW, WINDOW // 4
    async with mqtt_client(port) as mqtt:
        await mqtt.subscribe("frames")
        began = time.perf_counter()
        await mqtt.publish("more", WINDOW)
        for number in range(1, count + 1):
            await anext(mqtt.messages)
            if number % step == 0 and number + WINDOW <= count:
                await mqtt.publish("more", step)
        return count * FRAME / MIB / (time.perf_counter() - began)


def frame_rate(file):
    with mosquitto() as broker, worker(send_frames, broker.port) as sender:
        sender.answer()
        return tasks.run(receive_frames(broker.port, file.stat().st_size))


def show(label, rates, fetches=()):
    """Prints a row, with the worst of the fetches' other figures, and gives the median rate."""
    median, spread = statistics.median(rates), f"{min(rates):.0f} to {max(rates):.0f}"
    row = f"{label:32} {median:6.0f} {spread:>12}"
    if fetches:
        _, seller, buyer, brokered = map(max, zip(*fetches, strict=True))
        row += f" {brokered:9.3%} {seller:11.0f} {buyer:10.0f}"
    print(row, flush=True)
    return median


def show_fetches(label, fetches):
    return show(label, [each.rate for each in fetches], fetches)


def one_pair(folder, mib, repeats):
    file = write_file(folder / "big", mib)
    runs = [  # in turn, so that a change in the machine's load touches all alike
        (frame_rate(file), *fetch([file], False), *fetch([file], True), torrent_rate(file))
        for _ in range(repeats)
    ]
    frames, brokered, direct, torrents = zip(*runs, strict=True)
    show("bare aiomqtt frames", frames)
    through_broker = show_fetches(f"{mib} MiB through the broker", brokered)
    directly = show_fetches(f"{mib} MiB directly", direct)
    show_fetches(f"{SMALL} MiB directly", fetch([write_file(folder / "small", SMALL)], True))
    theirs = show(f"{mib} MiB with libtorrent", torrents)
    print(
        f"direct / broker {directly / through_broker:.2f}, "
        f"direct / libtorrent {directly / theirs:.2f}"
    )


def four_pairs(folder, mib, repeats):
    files = [write_file(folder / f"part{pair}", mib // PAIRS) for pair in range(PAIRS)]
    for label, slow in (("fast broker", False), ("broker at 1 Mbit/s", True)):
        fetches = [each for _ in range(repeats) for each in fetch(files, True, slow)]
        show_fetches(f"{PAIRS} x {mib // PAIRS} MiB, {label}", fetches)


if __name__ == "__main__":
    parts = {"one-pair": one_pair, "four-pairs": four_pairs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="four pairs fetch a quarter each")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    options = parser.parse_args()
    if options.mib < SMALL or options.repeats < 1:
        parser.error(f"--mib is at least {SMALL}, and --repeats at least 1")
    print(f"{'':32}  MiB/s        range  brokered seller, MiB buyer, MiB", flush=True)
    for part in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch), options.mib, options.repeats)
