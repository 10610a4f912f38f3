import asyncio
import os
import re
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from random import Random

import pytest

from kit.lines import slow_line
from kit.networks import homes, parts, shout, until
from kit.releases import environment_of, old_nodes
from kit.renewals import followed, renew
from scripnet.node import BadInput, Node, NotFound, ScripnetError
from scripnet.node.carriers import carriers, delivery, direct
from scripnet.node.carriers.delivery import Endpoint
from scripnet.node.control import jobs
from scripnet.node.tasks import beside
from scripnet.node.transport.address import Broker
from scripnet.protocol.frames import BANNER, GREETING, write_greeting
from scripnet.protocol.limits import FRAME

PIECE = 10 * FRAME + 5
FILM = Random(0).randbytes(3 * PIECE)
ANY = "127.0.0.1:0"


@pytest.fixture
def film(tmp_path):
    (path := tmp_path / "film").write_bytes(FILM)
    os.utime(path, (1e9, 1e9))
    return path


@pytest.fixture
async def pair(tmp_path, broker, film):
    """Gives a function that starts a buyer and a sharer, and the buyer's line to the broker."""
    paths = homes(tmp_path / "net", [12, 0], 20, bytes_per_token=PIECE)
    async with AsyncExitStack() as stack:

        async def start(direct=True, listen=ANY, **rates):
            line = await stack.enter_async_context(slow_line(broker, **rates))
            ada = await stack.enter_async_context(Node(paths[0], line.url, direct=direct))
            bob = await stack.enter_async_context(Node(paths[1], broker, listen=listen))
            bob.service("shout")(shout)
            await bob.share(film)
            return ada, bob, line

        yield start


async def fetch(node, line, into):
    """Gives the share of the file's bytes that came through the broker."""
    before = line.carried["down"]
    assert (await node.fetch("film", into, timeout=30)).read_bytes() == FILM
    return (line.carried["down"] - before) / len(FILM)


@asynccontextmanager
async def in_front_of(node, behave):
    """Buyers are sent to `behave(reader, writer)`. Gives the times at which they connected."""
    times, tasks = [], []

    async def serve(reader, writer):
        try:
            with suppress(OSError, EOFError):
                await behave(reader, writer)
        finally:
            writer.close()

    def accept(*streams):
        times.append(time.monotonic())
        tasks.append(asyncio.create_task(serve(*streams)))

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        node._pickups.endpoint = server.sockets[0].getsockname()
        try:
            yield times
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def relay(node, change, then_stall=False):
    """Passes on what `change` makes of the true listener's frames."""

    async def behave(reader, writer):
        far, to_far = await asyncio.open_connection(*node.listening)
        writer.write(await far.readexactly(len(BANNER)))
        to_far.write(await reader.readexactly(GREETING))
        data = await far.read()
        to_far.close()
        writer.write(change(data))
        await (reader.read() if then_stall else writer.drain())

    return behave


async def test_files_and_large_results_move_without_a_slow_broker(pair, tmp_path):
    ada, bob, line = await pair(up=1e6, down=1e6)
    assert await fetch(ada, line, tmp_path / "got") < 0.01
    bob.service("large")(lambda _: FILM[:PIECE])
    before = line.carried["down"]
    assert await ada.request("large") == FILM[:PIECE]
    assert line.carried["down"] - before < PIECE / 100
    assert (ada.holding, bob.holding, ada.stats().trades) == (8, 4, 4)


@pytest.mark.parametrize("options", [{"direct": False}, {"listen": None}])
async def test_both_sides_must_agree(pair, tmp_path, options):
    ada, _, line = await pair(**options)
    assert await fetch(ada, line, tmp_path / "got") > 1


async def test_a_connection_that_breaks_loses_nothing(pair, tmp_path):
    ada, bob, line = await pair()
    async with in_front_of(bob, relay(bob, lambda data: data[: 9 * FRAME + 999])) as times:
        share = await fetch(ada, line, tmp_path / "got")
    assert share == pytest.approx(1 - 0.3 * len(times), abs=0.03) and times
    assert (ada.holding, ada.stats().failed) == (9, 0)


@pytest.mark.parametrize("place", [0, 40, -1])
async def test_bytes_changed_on_the_way_are_fetched_again_through_the_broker(pair, tmp_path, place):
    ada, bob, line = await pair()

    def flip(data):
        (changed := bytearray(data))[place] ^= 1
        return changed + b"and more"

    async with in_front_of(bob, relay(bob, flip)) as times:
        assert await fetch(ada, line, tmp_path / "got") > 1
    assert times and (ada.holding, bob.holding) == (9, 3)


async def silent(reader, writer):
    await reader.read()


@pytest.mark.parametrize("midway", [False, True])
async def test_a_stall_is_left_within_two_seconds_and_only_once(pair, midway):
    ada, bob, _ = await pair()
    bob.service("large")(lambda _: FILM[: 2 * FRAME])
    behave = relay(bob, lambda data: data[: FRAME + 9], then_stall=True) if midway else silent
    async with in_front_of(bob, behave) as times:
        assert await ada.request("large") == FILM[: 2 * FRAME]
        assert time.monotonic() - times[0] < 2
        assert await ada.request("large") == FILM[: 2 * FRAME]
    assert len(times) == 1


@pytest.mark.parametrize("endpoint", ["closed", ("a..b", 1)])
async def test_a_seller_that_could_not_be_dialed_is_tried_again_later(
    pair, tmp_path, monkeypatch, endpoint
):
    monkeypatch.setattr(carriers, "SHORT_REST", 0.2)
    monkeypatch.setattr(carriers, "PROMPT", 1.0)
    ada, bob, line = await pair()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        bob._pickups.endpoint = closed.getsockname() if endpoint == "closed" else endpoint
        assert await fetch(ada, line, tmp_path / "first") > 1
    bob._pickups.endpoint = bob.listening
    await until(lambda: parts(ada).carriers.may_dial(bytes.fromhex(bob.id)))
    assert await fetch(ada, line, tmp_path / "second") < 0.01


@pytest.mark.parametrize(("banner", "size"), [(b"220 mail ready\r\n" * 9, 0), (BANNER, GREETING)])
async def test_an_address_gets_a_greeting_at_most_and_only_if_it_is_a_listener(pair, banner, size):
    ada, bob, _ = await pair()
    heard = bytearray()

    async def record(reader, writer):
        writer.write(banner)
        writer.write_eof()
        while data := await reader.read(999):
            heard.extend(data)

    async with in_front_of(bob, record) as times:
        assert await ada.request("shout", b"a" * FRAME) == b"A" * FRAME
    assert (len(times), len(heard)) == (1, size)


async def test_the_upload_limit_holds_across_both_roads(pair, film):
    ada, bob, _ = await pair()
    await bob.share(film, upload_limit=1_500_000)
    bob.service("large")(lambda _: FILM[:PIECE])
    began = time.monotonic()
    direct = asyncio.create_task(ada.request("large"))
    await until(lambda: bob._listener._readers)
    ada._direct = False
    await asyncio.gather(direct, ada.request("large"))
    assert time.monotonic() - began > 2 * PIECE / 1_500_000 - 0.3


async def greet(node, data):
    reader, writer = await asyncio.open_connection(*node.listening)
    try:
        writer.write(data)
        return (await reader.read()).removeprefix(BANNER)
    finally:
        writer.close()


@asynccontextmanager
async def open_offer(buyer, seller):
    """Gives the label and the frames of an offer whose buyer has yet to greet the listener."""
    async with in_front_of(seller, silent) as times, beside(buyer.request("large")):
        await until(lambda: times)
        ((label, sealed),) = seller._pickups._open.items()
        yield bytes.fromhex(label), sealed


async def test_the_listener_gives_only_sealed_frames_of_an_open_offer(pair, monkeypatch):
    monkeypatch.setattr("scripnet.node.carriers.direct.SILENCE", 30)
    ada, bob, _ = await pair()
    bob.service("large")(lambda _: bytes(2 * FRAME))
    async with open_offer(ada, bob) as (label, sealed):
        for wrong in (write_greeting(bytes(16), 0), write_greeting(label, 2), b"x" * GREETING):
            assert await greet(bob, wrong) == b""
        with pytest.raises(NotFound):
            await bob.parcel(label.hex())
        assert await greet(bob, write_greeting(label, 1)) == sealed.frame(1) != bytes(FRAME)
        copies = [await greet(bob, write_greeting(label, 0)) for _ in range(10)]
        assert sum(map(len, copies)) == 15 * FRAME
        sealed.sent = 0
    await until(lambda: not bob._pickups._open)
    assert await greet(bob, write_greeting(label, 0)) == b""


async def test_a_reader_that_takes_nothing_holds_one_frame_and_is_dropped(pair, monkeypatch):
    monkeypatch.setattr("scripnet.node.carriers.direct.SILENCE", 30)
    monkeypatch.setattr(direct, "FRAME_WAIT", 0.5)
    ada, bob, _ = await pair()
    bob.service("large")(lambda _: bytes(2 * FRAME))
    async with open_offer(ada, bob) as (label, sealed):
        sealed.count, sealed.frame = 10_000, lambda index: bytes(FRAME)  # more than a socket holds
        with socket.create_connection(bob.listening) as slow:
            slow.sendall(write_greeting(label, 0))
            await until(lambda: sealed in bob._listener._readers)
            transport = bob._listener._readers[sealed].transport
            await until(transport.get_write_buffer_size)
            assert transport.get_write_buffer_size() <= FRAME
            await until(transport.is_closing, 5)
            assert sealed.sent < 1000 and not bob._listener._readers


async def test_idle_strangers_are_bounded_and_keep_no_buyer_out(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "STRANGERS", 4)
    monkeypatch.setattr(direct, "GREETING_WAIT", 1.0)
    ada, bob, line = await pair()
    idle = [asyncio.create_task(greet(bob, b"")) for _ in range(12)]
    await until(lambda: sum(task.done() for task in idle) >= 8, 0.9)
    assert await fetch(ada, line, tmp_path / "got") < 0.01
    await until(lambda: all(task.done() for task in idle), 5)


async def test_a_member_past_its_share_of_connections_uses_the_broker(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "READERS_PER_MEMBER", 0)
    ada, _, line = await pair()
    assert await fetch(ada, line, tmp_path / "got") > 1


async def test_a_node_listens_again_after_a_stop_and_frees_its_port(pair, tmp_path, film, broker):
    ada, bob, line = await pair()
    host, port = bob.listening
    with pytest.raises(ScripnetError, match=f"cannot listen on port {port}"):
        async with Node(homes(tmp_path / "other", [1, 1], 3)[0], broker, listen=f"{host}:{port}"):
            pass
    await bob.__aexit__()
    assert bob.listening is None
    socket.create_server((host, port)).close()
    await bob.__aenter__()
    await bob.share(film)
    await until(lambda: ada.providers("scripnet.files"))
    assert await fetch(ada, line, tmp_path / "got") < 0.01


@pytest.mark.slow
async def test_the_listener_and_a_wait_for_a_token_outlast_a_renewal(pair, tmp_path, broker):
    ada, bob, line = await pair()
    ada.service("shout")(shout)
    bound, waiting = bob.listening, asyncio.create_task(bob.request("shout", b"a", wait=True))
    await followed(await renew(tmp_path / "net", broker), ada, bob)
    await until(lambda: ada.providers("scripnet.files"))
    assert await fetch(ada, line, tmp_path / "got") < 0.02
    assert (bob.listening, await waiting) == (bound, b"A")


async def test_another_commands_jobs_listen_and_dial_only_while_they_last(pair, tmp_path, film):
    ada, bob, line = await pair(direct=False, listen=None)
    news, share = [], jobs.ShareJob([bytes(film)], None, listen=ANY)
    async with beside(jobs.do(bob, share, news.append)):
        await until(lambda: any(isinstance(each, jobs.SharingNews) for each in news))
        assert news[-1].listening == bob.listening is not None
        with pytest.raises(BadInput, match="listens already"):
            await jobs.do(
                bob,
                jobs.ShareJob([], None, listen="127.0.0.1:1"),
                news.append,
            )
        await jobs.do(
            ada,
            jobs.FetchJob(["film"], bytes(tmp_path / "a"), 30, direct=True),
            news.append,
        )
        assert line.carried["down"] < len(FILM) / 10
        assert await fetch(ada, line, tmp_path / "b") > 1
    assert bob.listening is None


@pytest.mark.parametrize(
    ("listen", "advertise", "dialed"),
    [
        ("127.0.0.1:0", None, ("127.0.0.1", 7)),
        ("0.0.0.0:0", None, ("", 7)),
        (":0", "seeder", ("seeder", 7)),
        ("[::]:0", "[2001:db8::1]:9", ("2001:db8::1", 9)),
    ],
)
def test_what_buyers_are_told_to_dial(listen, advertise, dialed):
    endpoint = Endpoint.parse(listen, advertise)
    assert endpoint.to_dial((endpoint.host, 7), Broker("127.0.0.1", 1883)) == dialed


async def test_an_empty_host_is_the_brokers(pair, tmp_path):
    ada, bob, line = await pair()
    bob._pickups.endpoint = "", bob.listening[1]
    assert await fetch(ada, line, tmp_path / "got") < 0.01


@pytest.mark.parametrize(
    ("listen", "advertise"),
    [("host", None), (7000, None), ("a:70000", None), (None, "a"), (ANY, "0.0.0.0"), (ANY, "a:0")],
)
def test_a_bad_endpoint_is_refused_at_once(tmp_path, listen, advertise):
    with pytest.raises(BadInput, match=r"listen|advertise"):
        Node(tmp_path, listen=listen, advertise=advertise)


@pytest.mark.slow
@pytest.mark.parametrize("release", [1, 2])
async def test_earlier_releases_trade_with_a_node_that_has_every_carrier(
    tmp_path, broker, film, release
):
    ours, theirs = homes(tmp_path / "net", [9, 9], 30, bytes_per_token=PIECE)
    (folder := tmp_path / "shared").mkdir()
    (folder / "theirs").write_bytes(FILM[:PIECE])
    async with (
        Node(ours, broker, listen=ANY, direct=True) as ada,
        old_nodes(environment_of(release, tmp_path / "code"), [theirs], broker) as old,
    ):
        ada.address = "here"
        ada.service("shout")(shout)
        await ada.share(film)
        await old.do("bob", f"node.share({str(folder)!r})")
        for size in (2, 2 * FRAME):
            word = b"a" * size
            assert (
                await ada.request("shout", word, peer="bob", via=lambda *_: 1 / 0) == word.upper()
            )
            assert await old.do("bob", f"node.request('shout', b'a' * {size})") == word.upper()
        assert (await ada.fetch("theirs", tmp_path / "a", timeout=30)).read_bytes() == FILM[:PIECE]
        await old.do("bob", f"node.fetch('film', {str(tmp_path / 'b')!r}, timeout=30)")
        assert (tmp_path / "b" / "film").read_bytes() == FILM


@pytest.mark.parametrize(
    ("direct", "listen", "route"),
    [
        (True, ANY, r"It came directly\.$"),
        (False, ANY, "It came through the broker: direct connections were not asked for"),
        (True, None, "It came through the broker: bob does not listen"),
        (True, "closed", r"It came through the broker: .* to bob on port \d+ .*refused\)\.$"),
    ],
)
async def test_a_download_says_how_it_came(pair, tmp_path, direct, listen, route):
    ada, bob, _ = await pair(direct, listen and ANY)
    seen = []
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        if listen == "closed":
            bob._pickups.endpoint = closed.getsockname()
        await ada.fetch("film", tmp_path / "in", progress=seen.append)
    assert re.match(route, seen[-1].route)
    assert seen[-1].direct + seen[-1].relayed == len(FILM)


async def test_buyers_are_told_a_new_address(pair, tmp_path, monkeypatch):
    own = ["127.0.0.1"]

    def address(*_):
        if not own:
            raise OSError("no route")
        return own[0]

    monkeypatch.setattr(delivery, "_own_address_towards", address)
    monkeypatch.setattr(direct, "FRESH", 0)
    ada, bob, line = await pair(listen="0.0.0.0:0")
    for number, now in enumerate([["localhost"], []]):  # without a route, the last one is kept
        own[:] = now
        assert await fetch(ada, line, tmp_path / str(number)) < 0.1
        assert bob._pickups.endpoint == ("localhost", bob.listening[1])
