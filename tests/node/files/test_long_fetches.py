"""A fetch outlives a break and a bad file, and never buys a piece that is on disk."""

import asyncio
import errno
from contextlib import AsyncExitStack
from random import Random

import pytest

from kit.brokers import mosquitto
from kit.losses import losing
from kit.networks import homes, key, parts, running, until
from kit.renewals import followed, renew
from scripnet.lab import local_network
from scripnet.node import NotFound, ScripnetError, Unreachable
from scripnet.node.client import payments
from scripnet.node.files.fetch import download as downloading
from scripnet.node.files.fetch import providers, search, sharers, state, target, unfinished
from scripnet.node.files.fetch.pieces import spare_files
from scripnet.node.membership.status import read_status
from scripnet.node.tasks import beside, end
from scripnet.protocol import files
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import Payment

PIECE = 2 * FRAME
LOG = Random(0).randbytes(4 * PIECE)
ALBUM = {f"{n}.txt": b"song %d" % n for n in range(9)}


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    monkeypatch.setattr(providers, "REST", 0.1)
    monkeypatch.setattr(state, "WITHDRAWN", 0.2)


@pytest.fixture
async def nodes(broker):
    options = {"tokens": [12, 0], "threshold": 20, "bytes_per_token": PIECE}
    async with local_network(["ada", "bob"], broker=broker, **options) as nodes:
        yield nodes


async def share(node, folder, contents):
    folder.mkdir(exist_ok=True)
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    await node.share(folder)


def saved(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def before_the_first_purchase(monkeypatch, happen):
    """`happen` runs once every name has been looked up, and no download goes on until it ends."""
    run, happening = downloading.Download.run, []

    async def late(*arguments):
        happening[:] = happening or [asyncio.create_task(happen())]
        await happening[0]
        await run(*arguments)

    monkeypatch.setattr(downloading.Download, "run", late)


@pytest.mark.slow
@pytest.mark.parametrize("when", ["looking up", "buying"])
async def test_a_fetch_outlives_a_break_of_the_broker(tmp_path, monkeypatch, when):
    paths = homes(tmp_path / "net", [12, 0], 20)
    with mosquitto() as server:
        async with running(paths, server.url) as (ada, bob):
            await share(bob, tmp_path / "Album", ALBUM)

            async def stop_the_broker():
                server.kill()
                await until(lambda: not parts(ada).link.connected)

            if when == "buying":
                before_the_first_purchase(monkeypatch, stop_the_broker)
            else:
                await ada.search()
                await stop_the_broker()
            seen = []
            job = asyncio.create_task(ada.fetch("Album/", tmp_path / "in", progress=seen.append))
            await until(lambda: job.done() or any("not connected" in it.why for it in seen))
            server.start()
            assert (saved(await job), ada.holding) == (ALBUM, 3)


@pytest.mark.slow
async def test_a_sharer_is_not_given_up_while_the_broker_is_away(tmp_path, monkeypatch):
    paths, searches = homes(tmp_path / "net", [12, 0], 20), []
    holders, give_up = search.Searcher.holders, providers.GIVE_UP

    def counted(*arguments):
        searches.append(arguments)
        return holders(*arguments)

    with mosquitto() as server:
        async with running(paths, server.url) as (ada, bob):
            await share(bob, tmp_path / "s", {"song": b"la"})

            async def leave():
                bob.unshare(tmp_path / "s")

            before_the_first_purchase(monkeypatch, leave)
            seen = []
            job = asyncio.create_task(ada.fetch("song", tmp_path / "in", progress=seen.append))
            await until(lambda: any("no member online" in it.why for it in seen))
            server.kill()
            await until(lambda: not parts(ada).link.connected)
            monkeypatch.setattr(providers, "GIVE_UP", 0)
            monkeypatch.setattr(search.Searcher, "holders", counted)
            await until(lambda: job.done() or len(searches) > 2)
            monkeypatch.setattr(providers, "GIVE_UP", give_up)
            await bob.share(tmp_path / "s")
            server.start()
            assert (await job).read_bytes() == b"la"


@pytest.mark.parametrize("wanted", ["Album/", list(ALBUM)], ids=["folder", "names"])
async def test_a_fetch_waits_for_a_sharer_that_is_away(nodes, tmp_path, monkeypatch, wanted):
    ada, bob = nodes
    await share(bob, tmp_path / "Album", ALBUM)

    async def leave():
        bob.unshare(tmp_path / "Album")
        await until(lambda: not ada.providers(files.SERVICE))

    before_the_first_purchase(monkeypatch, leave)
    seen, into = [], tmp_path / "in"
    job = asyncio.create_task(ada.fetch(wanted, into, progress=seen.append))
    await until(lambda: job.done() or sum("are away" in it.why for it in seen) > 2)
    await bob.share(tmp_path / "Album")
    await job
    assert (saved(into / "Album" if wanted == "Album/" else into), ada.holding) == (ALBUM, 3)


async def test_each_bad_file_is_named_and_stops_no_other(nodes, tmp_path, monkeypatch):
    ada, bob = nodes
    await share(bob, album := tmp_path / "Album", ALBUM)
    (unsold,) = await ada.search("1.txt")
    sell, link = parts(bob)._services[files.SERVICE], target.link

    async def delete():
        for name in ("0.txt", "7.txt"):
            (album / name).unlink()

    async def sell_the_others(argument):
        if argument.hex().startswith(unsold.id):
            raise Invalid("a bad sector")
        return await sell(argument)

    def link_the_others(source, places, *more):
        if next(places()).name == "2.txt":
            raise OSError(errno.ENAMETOOLONG, "File name too long")
        return link(source, places, *more)

    before_the_first_purchase(monkeypatch, delete)
    parts(bob)._services[files.SERVICE] = sell_the_others
    monkeypatch.setattr(target, "link", link_the_others)
    with pytest.raises(ScripnetError, match="4 of 9 files") as error:
        await ada.fetch("Album/", tmp_path / "in")
    failed = [f"{n}.txt" for n in (0, 1, 2, 7)]
    assert [name for name in ALBUM if f"'Album/{name}': " in str(error.value)] == failed
    assert saved(tmp_path / "in/Album") == {k: v for k, v in ALBUM.items() if k not in failed}
    monkeypatch.setattr(target, "link", link)
    await ada.fetch("2.txt", tmp_path / "in")  # it was paid for, and kept
    assert ada.holding == 12 - 6


async def test_a_timeout_names_the_files_that_were_set_aside(nodes, tmp_path, monkeypatch):
    ada, bob = nodes
    monkeypatch.setattr(state, "WITHDRAWN", 3600)
    await share(bob, album := tmp_path / "Album", {"a": b"a", "b": b"b"})
    before_the_first_purchase(monkeypatch, lambda: asyncio.to_thread((album / "a").unlink))
    seen = []
    job = asyncio.create_task(ada.fetch("Album/", tmp_path / "in", progress=seen.append))
    await until(lambda: any("cannot be had" in it.why for it in seen))
    await ada._files._clocks.close()  # which runs out every timeout
    with pytest.raises(Unreachable, match=r"(?s)time ran out.*'Album/a'"):
        await job


async def test_every_name_that_is_not_found_is_given(nodes, tmp_path):
    ada, bob = nodes
    await share(bob, tmp_path / "Album", ALBUM)
    with pytest.raises(NotFound, match=r"(?s)'first'.*'second'"):
        await ada.fetch(["first", "1.txt", "second"], tmp_path / "in")


@pytest.mark.parametrize(
    ("later", "price"),
    [
        (LOG + b"more", 1),
        (LOG[: 2 * PIECE + 5], 0),
        (LOG[PIECE:], 0),
        (LOG[:PIECE] + b"!" + LOG[PIECE + 1 :], 1),
    ],
    ids=["grown", "cut", "beheaded", "edited"],
)
async def test_a_new_version_costs_only_its_new_pieces(nodes, tmp_path, later, price):
    ada, bob = nodes
    (into := tmp_path / "in").mkdir()
    (into / "log").write_bytes(LOG)
    await share(bob, tmp_path / "s", {"log": later})
    await ada.fetch("log", into)
    assert (saved(into), ada.holding) == ({"log": LOG, "log (2)": later}, 12 - price)


async def test_files_of_one_fetch_pay_once_for_a_common_piece(nodes, tmp_path):
    ada, bob = nodes
    logs = {"monday": LOG[: 2 * PIECE], "tuesday": LOG}
    await share(bob, tmp_path / "logs", logs)
    assert (saved(await ada.fetch("logs/", tmp_path / "in")), ada.holding) == (logs, 8)


async def abandon(ada, into, monkeypatch):
    """Begin the log, and stop with two pieces opened and two that are only paid for."""
    opened, stuck = downloading.PieceOnDisk.open, []

    async def open_half(spool, *arguments):
        if int(spool.path.name) >= 2:
            stuck.append(spool)
            await asyncio.Event().wait()
        return await opened(spool, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(downloading.PieceOnDisk, "open", open_half)
        job = asyncio.create_task(ada.fetch("log", into))
        await until(lambda: len(stuck) == len(parts(ada).wallet.purchases) == 2 == ada.holding - 6)
        with pytest.raises(ScripnetError, match="is being fetched"):
            ada._files.discard(None)
        job.cancel()
        await asyncio.wait([job])


async def test_a_file_that_grew_takes_over_its_download(nodes, tmp_path, monkeypatch):
    ada, bob = nodes
    await share(bob, tmp_path / "s", {"log": LOG})
    await abandon(ada, tmp_path / "in", monkeypatch)
    await share(bob, tmp_path / "s", {"log": LOG + b"more"})
    assert (await ada.fetch("log", tmp_path / "in")).read_bytes() == LOG + b"more"
    assert (ada.holding, len(parts(ada).wallet.purchases)) == (12 - 5, 0)
    assert unfinished.listed(ada._home.path) == []


@pytest.mark.slow
async def test_pieces_paid_for_before_a_renewal_are_not_bought_again(tmp_path, broker, monkeypatch):
    paths = homes(tmp_path / "net", [12, 0], 20, bytes_per_token=PIECE)
    async with running(paths, broker) as (ada, bob):
        await share(bob, tmp_path / "s", {"log": LOG})
        await abandon(ada, tmp_path / "in", monkeypatch)
        await followed(await renew(tmp_path / "net", broker), ada, bob)
        await until(lambda: ada.providers(files.SERVICE))
        (left,), held = (ada._home.path / unfinished.FOLDER).iterdir(), ada.holding
        wallet, network = parts(ada).wallet, parts(ada).post.network.id
        found = unfinished.purchases(left, wallet, network)
        assert (await ada.fetch("log", tmp_path / "in")).read_bytes() == LOG
        assert (ada.holding, len(found), len(wallet.purchases)) == (held, 2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("stuck_in", ["certify", "redeem"])
async def test_a_piece_whose_sharer_left_in_a_renewal_is_bought_again_if_unpaid_or_deleted(
    tmp_path, broker, monkeypatch, stuck_in
):
    paths, stuck = homes(tmp_path / "net", [3, 0, 0], 20), []
    monkeypatch.setattr(downloading, "PATIENCE", 0.2)
    monkeypatch.setattr(payments, "ESCROW_AFTER", 1000)  # no old witness opens it either

    async def never(*arguments):
        stuck.append(arguments)
        await asyncio.Event().wait()

    async with running(paths, broker) as (ada, bob, cy):
        await share(bob, tmp_path / "s", {"song": b"la"})
        with monkeypatch.context() as patch:
            patch.setattr(payments, stuck_in, never)
            async with beside(ada.fetch("song", tmp_path / "in")):
                await until(lambda: stuck)
        await followed(await renew(tmp_path / "net", broker, "--remove", "bob"), ada, cy)
        held = ada.holding
        await cy.share(tmp_path / "s")
        await until(lambda: key(cy) in parts(ada).directory.providers(files.SERVICE))
        if stuck_in == "redeem":  # otherwise the renewal has undone the payment
            seen = []
            async with beside(ada.fetch("song", tmp_path / "in", progress=seen.append)):
                await until(lambda: seen and "neither bob nor" in seen[-1].why)
            (piece,) = ada._home.path.glob("downloads/*/0")
            assert f"delete {piece} and fetch again" in seen[-1].why and ada.holding == held
            piece.unlink()
        assert (await ada.fetch("song", tmp_path / "in", timeout=30)).read_bytes() == b"la"
        assert ada.holding == held - 1


@pytest.mark.slow
async def test_a_fetch_waits_for_its_sharer_to_follow_a_renewal(tmp_path, broker, monkeypatch):
    paths, missed = homes(tmp_path / "net", [3, 0], 20), []
    look_further = sharers.Sharers.look_further

    async def noted(searcher):
        missed.append(more := await look_further(searcher))
        return more

    async with running(paths, broker) as (ada, bob):
        await share(bob, tmp_path / "s", {"song": b"la"})

        async def leave():
            bob.unshare(tmp_path / "s")

        before_the_first_purchase(monkeypatch, leave)
        seen = []
        job = asyncio.create_task(ada.fetch("song", tmp_path / "in", progress=seen.append))
        await until(lambda: any("no member online" in it.why for it in seen))
        monkeypatch.setattr(sharers.Sharers, "look_further", noted)
        await followed(await renew(tmp_path / "net", broker), ada, bob)
        await until(lambda: missed)
        await bob.share(tmp_path / "s")
        assert (await job).read_bytes() == b"la"


async def test_a_download_is_listed_until_it_is_discarded(nodes, tmp_path, monkeypatch):
    ada, bob = nodes
    await share(bob, tmp_path / "s", {"log": LOG})
    await abandon(ada, tmp_path / "in", monkeypatch)
    await share(bob, tmp_path / "s", {"log": b"rotated"})
    await ada.fetch("log", tmp_path / "in")
    (left,) = read_status(ada._home.path).downloads
    assert (left.name, left.size) == ("log", len(LOG)) and left.kept >= len(LOG)
    with pytest.raises(NotFound, match="'other'"):
        ada._files.discard(["log", "other"])
    assert ada._files.discard(["LOG", left.id[:8]]) == [left]
    assert (unfinished.listed(ada._home.path), len(parts(ada).wallet.purchases)) == (
        [],
        0,
    )


async def test_a_file_that_is_set_aside_is_not_discarded(nodes, tmp_path, monkeypatch):
    ada, bob = nodes
    await share(bob, tmp_path / "s", {"log": LOG, "song": b"la"})
    await abandon(ada, tmp_path / "in", monkeypatch)

    async def lose_the_sharer(*arguments):
        bob.unshare(tmp_path / "s")
        await until(lambda: not ada.providers(files.SERVICE))
        raise Unreachable("it left")

    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(downloading.Download, "run", lose_the_sharer)
        job = asyncio.create_task(ada.fetch("s/", tmp_path / "in", progress=seen.append))
        await until(lambda: any("are away" in it.why for it in seen))
    with pytest.raises(ScripnetError, match="is being fetched"):
        ada._files.discard(["log"])
    await bob.share(tmp_path / "s")
    assert (saved(await job), ada.holding) == ({"log": LOG, "song": b"la"}, 12 - 5)
    assert ada._files.discard(None) == []


async def test_a_fetch_that_runs_out_of_tokens_leaves_no_spare_files(nodes, tmp_path):
    ada, bob = nodes
    await share(bob, tmp_path / "bob", {"film": Random(1).randbytes(14 * PIECE)})
    progress = []
    async with beside(ada.fetch("film", tmp_path / "in", progress=progress.append)):
        await until(lambda: progress and progress[-1].waiting == "tokens")
        (download,) = (ada._home.path / unfinished.FOLDER).iterdir()
        assert spare_files(download)
    assert {file.name for file in download.iterdir()} == {"description", "file"}


async def test_pieces_whose_keys_came_late_leave_no_more_files_than_were_quoted(
    nodes, tmp_path, monkeypatch
):
    ada, bob = nodes
    monkeypatch.setattr(downloading, "PATIENCE", 0.2)
    await share(bob, tmp_path / "bob", {"film": Random(1).randbytes(14 * PIECE)})
    progress = []
    async with AsyncExitStack() as stack:
        with losing(ada, Payment):
            fetch = ada.fetch("film", tmp_path / "in", progress=progress.append)
            await stack.enter_async_context(beside(fetch))
            await until(lambda: ada.holding <= 12 - downloading.PARALLEL)
            await until(lambda: "has not given the key" in progress[-1].why)
            assert ada.holding == 12 - downloading.PARALLEL
        await until(lambda: progress[-1].waiting == "tokens")
        (download,) = (ada._home.path / unfinished.FOLDER).iterdir()
        assert progress[-1].done == 12 * PIECE
        assert len(spare_files(download)) <= downloading.PARALLEL


async def test_a_fetch_that_is_cancelled_as_it_tidies_up_has_said_that_it_paid(
    nodes, tmp_path, monkeypatch
):
    ada, bob = nodes
    await share(bob, tmp_path / "bob", {"song": b"la"})
    monkeypatch.setattr(downloading, "TICK", 1000)  # so only the last report has the payment
    monkeypatch.setattr(downloading, "IDLE", 1000)
    progress = []

    async def end_slowly(tasks):
        job.cancel()
        await end(tasks)
        await asyncio.Event().wait()

    monkeypatch.setattr(downloading, "end", end_slowly)
    job = asyncio.create_task(ada.fetch("song", tmp_path / "in", progress=progress.append))
    await asyncio.wait([job])
    assert (job.cancelled(), progress[-1].paid, ada.holding) == (True, 1, 11)


async def test_a_sharer_is_not_blamed_for_frames_that_a_power_cut_damaged(
    nodes, tmp_path, monkeypatch, caplog
):
    ada, bob = nodes
    await share(bob, tmp_path / "bob", {"film": LOG[:PIECE]})
    take, pieces = downloading.PieceOnDisk.take, []

    def fail_at_second_frame(piece, sealed):
        if piece.received:
            pieces.append(piece.path)
            raise OSError(errno.EIO, "the power is going")
        take(piece, sealed)

    with monkeypatch.context() as patch:
        patch.setattr(downloading.PieceOnDisk, "take", fail_at_second_frame)
        with pytest.raises(ScripnetError, match="the power is going"):
            await ada.fetch("film", tmp_path / "in")
    pieces[0].write_bytes(LOG[PIECE:])
    caplog.set_level("INFO", "scripnet.node")
    assert (await ada.fetch("film", tmp_path / "in")).read_bytes() == LOG[:PIECE]
    assert ada.holding == 11 and "offer is bad" not in caplog.text
