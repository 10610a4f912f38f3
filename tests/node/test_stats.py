"""Every request, and every piece of a fetch, ends in exactly one record."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from random import Random

import pytest

from kit.losses import losing
from kit.networks import homes, shout, until
from kit.renewals import followed, renew
from scripnet.node import (
    BadInput,
    BadResult,
    Node,
    NotFound,
    NoTokens,
    Refused,
    ScripnetError,
    Stats,
    Unreachable,
)
from scripnet.node.control import jobs
from scripnet.node.files.fetch import fetcher
from scripnet.node.hooks import Hooks
from scripnet.protocol.messages import Describe, Payment

PIECE = 200_000


class Recording(Node):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.records, self.history, self.under_way, self.links = [], [], [0], 0
        self._hooks = Hooks(link=self.count, on_request=self.record, on_under_way=self.check)

    def record(self, record):
        self.records.append(record)
        self.history.append(record)

    def check(self, requests, waiting):
        assert 0 <= min(waiting.no_token, waiting.refused) <= waiting.total <= requests
        self.under_way.append(requests)

    def count(self, link):
        self.links += 1
        return link

    def outcomes(self):
        """Of the records since the last look."""
        records, self.records = self.records, []
        return Counter(("cut " if it.cut_short else "") + it.outcome for it in records)


async def stuck(request):
    await asyncio.Future()


@asynccontextmanager
async def network(tmp_path, broker, holdings, threshold=99):
    paths = homes(tmp_path / "net", holdings, threshold, bytes_per_token=PIECE)
    nodes = [Recording(path, broker) for path in paths]
    async with AsyncExitStack() as stack:
        for node in nodes:
            node.service("shout")(shout)
            node.service("stuck")(stuck)
            await stack.enter_async_context(node)
        yield nodes
    assert [node.under_way[-1] for node in nodes] == [0] * len(nodes)


def album(tmp_path, **pieces):
    """A folder of files, each a little short of its number of pieces."""
    (folder := tmp_path / "album").mkdir()
    for name, count in pieces.items():
        (folder / name).write_bytes(Random(name).randbytes(count * PIECE - 1000))
    return folder


async def cancel(task):
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


async def fetch_until(node, wanted, into, condition):
    """A fetch that is still running, and whose progress has met the condition."""
    seen = []
    fetch = asyncio.create_task(node.fetch(wanted, into, progress=seen.append))
    await until(lambda: fetch.done() or (seen and condition(seen[-1])))
    return fetch


async def test_a_trade_is_recorded_before_its_caller_has_the_result(tmp_path, broker):
    async with network(tmp_path, broker, [2, 0]) as (ada, bob):
        now = asyncio.get_running_loop().time
        for size in (5, 150_000):
            before = now()
            await ada.request("shout", bytes(size))
            record = ada.records.pop()
            assert (record.outcome, record.server, record.size) == ("trades", bob.id, 2 * size)
            assert before <= record.began < record.began + record.seconds <= now()
            assert record.token_wait == 0
        assert ada.under_way == [0, 1, 0, 1, 0]


async def test_each_error_has_its_outcome_and_bad_input_has_none(tmp_path, broker):
    async with network(tmp_path, broker, [1, 0, 0]) as (ada, bob, cy):
        bob.strategy = lambda demand: False
        for error, service, options, outcomes in [
            (BadInput, "shout", {"peer": ada.id}, []),
            (Refused, "shout", {"peer": "bob"}, [("refused", bob.id)]),
            (Unreachable, "stuck", {"peer": "cy", "timeout": 1}, [("failed", cy.id)]),
            (BadResult, "shout", {"check": lambda result: False}, [("failed", cy.id)]),
            (NoTokens, "shout", {}, [("no_token", None)]),
        ]:
            with pytest.raises(error) as raised:
                await ada.request(service, **options)
            assert raised.value.outcome == (outcomes[0][0] if outcomes else "failed")
            assert [(it.outcome, it.server) for it in ada.records] == outcomes
            ada.records.clear()
        with pytest.raises(BadInput):
            await ada.fetch("/", tmp_path)
    assert ada.stats() == Stats(4, 0, 1, 1, 2, 0, 0)


async def test_a_cancelled_request_fails_paid_or_not_and_collecting_adds_none(tmp_path, broker):
    async with network(tmp_path, broker, [2, 0]) as (ada, _):
        unpaid = asyncio.create_task(ada.request("stuck"))
        with losing(ada, Payment) as lost:
            paid = asyncio.create_task(ada.request("shout", b"a"))
            await until(lambda: lost)
            await cancel(unpaid)
            await cancel(paid)
        assert await ada.collect(ada.uncollected()[0].id) == b"A"
    assert ada.outcomes() == {"failed": 2}


async def test_only_what_the_end_of_the_run_ends_is_cut_short(tmp_path, broker):
    async with network(tmp_path, broker, [4, 0]) as (ada, _):
        cancelled, stopped = (asyncio.create_task(ada.request("stuck")) for _ in range(2))
        await until(lambda: ada.under_way[-1] == 2)
        ada._end_run()
        await cancel(cancelled)
        await ada.request("shout")
        with pytest.raises(Unreachable):
            await ada.request("stuck", timeout=0.05)
        assert ada.outcomes() == {"cut failed": 1, "trades": 1, "failed": 1}
    assert isinstance(stopped.exception(), Unreachable)
    assert ada.stats() == Stats(2, 1, 0, 0, 1, 0, 0, cut_short=2)
    async with ada:
        again = asyncio.create_task(ada.request("stuck"))
        await until(lambda: ada.under_way[-1])
        await cancel(again)
    assert (ada.stats(), ada.links) == (Stats(1, 0, 0, 0, 1, 0, 0), 2)


@pytest.mark.parametrize(
    ("tokens", "threshold", "ended"), [(7, 9, (7, 0, 0)), (1, 9, (1, 6, 0)), (2, 0, (1, 0, 6))]
)
@pytest.mark.parametrize("wanted", ["album/", ["a", "b", "c"]], ids=["folder", "list"])
async def test_each_piece_counts_once_even_of_files_never_started(
    tmp_path, broker, tokens, threshold, ended, wanted
):
    async with network(tmp_path, broker, [tokens, 0]) as (ada, bob):
        bob.strategy = lambda demand: demand.holding + demand.open_offers <= threshold
        await bob.share(album(tmp_path, a=3, b=2, c=2))
        fetch = await fetch_until(ada, wanted, tmp_path / "got", lambda it: it.waiting and it.paid)
        fetch.cancel()
        await asyncio.wait([fetch])
    assert ada.stats() == Stats(7, *ended, failed=0, served=0, declined=0)
    assert bob.stats().served == ended[0]


@pytest.mark.parametrize("how", ["timeout", "cancel", "stop", "interrupted command"])
async def test_a_fetch_that_ends_in_mid_transfer_counts_every_piece(tmp_path, broker, how):
    async with network(tmp_path, broker, [1, 0]) as (ada, bob):
        await bob.share(album(tmp_path, a=3), upload_limit=20_000)
        await ada.search()
        timeout, into = 2 if how == "timeout" else None, tmp_path / "got"
        if how == "interrupted command":
            work = jobs.do(
                ada,
                jobs.FetchJob(["a"], bytes(into), None),
                lambda news: None,
            )
        else:
            work = ada.fetch("a", into, timeout=timeout)
        fetch = asyncio.create_task(work)
        await until(lambda: fetch.done() or list((tmp_path / "net").rglob("0.offer")))
        if how == "timeout":
            await asyncio.wait([fetch])
        elif how != "stop":
            await cancel(fetch)
    assert fetch.cancelled() or isinstance(fetch.exception(), Unreachable)
    moving, *queued = ada.records
    assert (moving.server, queued[0].server, queued[0].size) == (bob.id, None, 0)
    assert moving.token_wait < queued[0].token_wait <= queued[0].seconds
    assert how != "timeout" or 0 < moving.size < PIECE
    cut = "" if how in ("timeout", "cancel") else "cut "
    assert ada.outcomes() == {f"{cut}failed": 1, "no_token": 2}


def waits(node):
    stats = node.stats()
    assert stats.asked == stats.trades + stats.no_token + stats.refused + stats.failed
    return stats.waiting_no_token, stats.waiting_refused


@pytest.mark.parametrize(("tokens", "cause"), [(0, "no_token"), (2, "refused")])
@pytest.mark.parametrize("how", ["timeout", "stop", "end of a lab"])
async def test_what_waits_is_not_served_now_or_at_the_end(tmp_path, broker, tokens, cause, how):
    async with network(tmp_path, broker, [tokens, 1]) as (ada, bob):
        bob.strategy = lambda demand: False
        await bob.share(album(tmp_path, a=2, b=1))
        await ada.search()
        timeout = 2 if how == "timeout" else None
        # The second fetch of `a` waits behind the first, and so for the same thing.
        fetches = [
            asyncio.create_task(ada.fetch(name, tmp_path / "got", timeout=timeout))
            for name in ("album/", "a")
        ]
        await until(lambda: waits(ada) == ((5, 0) if cause == "no_token" else (0, 5)))
        assert (ada.stats().asked, getattr(ada.stats(), cause)) == (5, 5)
        if how == "timeout":
            await asyncio.wait(fetches)
        elif how != "stop":
            ada._end_run()
            for fetch in fetches:
                fetch.cancel()
    await asyncio.wait(fetches)
    if how != "end of a lab":
        assert [(type(it.exception()), it.exception().outcome) for it in fetches] == [
            (Unreachable, cause)
        ] * 2
    assert (ada.outcomes(), waits(ada), ada.stats().cut_short) == ({cause: 5}, (0, 0), 0)


@pytest.mark.slow
async def test_pieces_whose_only_sharer_has_left_are_not_getting_on(tmp_path, broker):
    async with network(tmp_path, broker, [9, 0, 0, 0]) as (ada, bob, *_):
        await bob.share(album(tmp_path, a=3), upload_limit=20_000)
        fetch = await fetch_until(ada, "a", tmp_path / "got", lambda it: it.total)
        await bob.__aexit__()
        await until(lambda: ada.stats().waiting_failed == 3, 30)
        assert (ada.stats().asked, ada.stats().failed) == (3, 3)
    assert (fetch.exception().outcome, ada.outcomes()) == ("failed", {"failed": 3})


async def test_a_request_that_waited_and_is_served_counts_as_a_trade_alone(tmp_path, broker):
    async with network(tmp_path, broker, [0, 1]) as (ada, bob):
        request = asyncio.create_task(ada.request("shout", wait=True, timeout=None))
        await until(lambda: ada.stats().asked)
        assert ada.stats() == Stats(1, 0, 1, 0, 0, 0, 0, waiting_no_token=1)
        await bob.request("shout")
        await request
        assert ada.stats() == Stats(1, 1, 0, 0, 0, 1, 0)


async def test_a_pieces_record_has_its_bytes_and_its_wait_for_a_token(tmp_path, broker):
    async with network(tmp_path, broker, [1, 0]) as (ada, bob):
        await bob.share(album(tmp_path, a=2))
        fetch = await fetch_until(ada, "a", tmp_path / "got", lambda it: it.waiting == "tokens")
        await asyncio.sleep(0.3)
        await bob.request("shout")
        await fetch
    first, second = ada.records
    assert [(it.server, it.size) for it in ada.records] == [(bob.id, PIECE), (bob.id, PIECE - 1000)]
    assert first.began == second.began and first.seconds + 0.3 < second.seconds
    assert first.token_wait < 0.01 and 0.3 < second.token_wait < second.seconds


async def test_each_name_that_is_not_found_fails_once_and_the_rest_count_too(tmp_path, broker):
    async with network(tmp_path, broker, [9, 0]) as (ada, bob):
        await bob.share(album(tmp_path, a=3, b=2))
        await ada.fetch("b", tmp_path / "got")
        await ada.fetch("b", tmp_path / "got")
        assert ada.outcomes() == {"trades": 2}
        for wanted, failed in [("x", 1), ("x/", 1), (["x", "a", "b", "y", "z", "w"], 4 + 3)]:
            with pytest.raises(NotFound, match="'x"):
                await ada.fetch(wanted, tmp_path / "got")
            assert ada.outcomes() == {"failed": failed}
        with losing(ada, Describe) as lost:
            looking = asyncio.create_task(ada.fetch("a", tmp_path / "got"))
            await until(lambda: lost)
            assert ada.under_way[-1] == 1
            await cancel(looking)
        assert ada.outcomes() == {"failed": 1}


async def test_a_resumed_fetch_asks_only_for_what_it_lacks(tmp_path, broker):
    async with network(tmp_path, broker, [2, 1]) as (ada, bob):
        await bob.share(album(tmp_path, a=1, b=3))
        into = tmp_path / "got"
        await cancel(await fetch_until(ada, "b", into, lambda it: it.waiting == "tokens"))
        assert ada.outcomes() == {"trades": 2, "no_token": 1}
        # With no token the folder gets no further than `a`, and `b` is never started.
        await cancel(await fetch_until(ada, "album/", into, lambda it: it.waiting == "tokens"))
        assert ada.outcomes() == {"no_token": 2}
        await bob.request("shout")
        with losing(ada, Payment) as lost:
            await cancel(await fetch_until(ada, "b", into, lambda _: lost))
        assert ada.outcomes() == {"failed": 1}
        await ada.fetch("b", into)
        assert [(it.outcome, it.server, it.size) for it in ada.records] == [("trades", bob.id, 0)]


async def test_two_fetches_of_one_file_count_its_pieces_once(tmp_path, broker):
    async with network(tmp_path, broker, [9, 0]) as (ada, bob):
        await bob.share(album(tmp_path, a=3))
        await asyncio.gather(*(ada.fetch("a", tmp_path / "got") for _ in range(2)))
    assert ada.outcomes() == {"trades": 3}


async def test_listed_sizes_make_no_more_requests_than_the_limit(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(fetcher, "MOST_OPEN", 5)
    async with network(tmp_path, broker, [0, 9]) as (ada, bob):
        await bob.share(album(tmp_path, a=3, b=3))
        await cancel(await fetch_until(ada, "album/", tmp_path / "got", lambda it: it.waiting))
    assert ada.outcomes() == {"no_token": 3 + 1}


@pytest.mark.slow
async def test_what_a_renewal_restarts_counts_once(tmp_path, broker):
    async with network(tmp_path, broker, [2, 2, 2, 2], 9) as nodes:
        ada, bob, cy, dee = nodes
        renewed = asyncio.Event()

        @dee.service("later")
        async def later(request):
            await renewed.wait()
            return b"done"

        await bob.share(album(tmp_path, a=3))
        fetch = await fetch_until(ada, "a", tmp_path / "got", lambda it: it.waiting == "tokens")
        request = asyncio.create_task(cy.request("later", peer=dee.id, timeout=None))
        await followed(await renew(tmp_path / "net", broker), *nodes)
        renewed.set()
        await bob.request("shout", peer=ada.id)
        await asyncio.gather(fetch, request)
    assert (ada.outcomes(), cy.outcomes(), ada.links) == ({"trades": 3}, {"trades": 1}, 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
async def test_the_counts_equal_what_the_callers_saw(tmp_path, broker, seed):
    pieces = {f"file{number}": 1 + number % 3 for number in range(6)}

    async def call(random, work):
        """Under a timeout or a cancel, at a random moment. Gives the error, if there was one."""
        seconds = random.choice([0.001, 0.01, 0.03, 0.1, 0.5])
        try:
            if random.random() < 0.5:
                await work(seconds)
            else:
                await asyncio.wait_for(work(None), seconds)
        except (ScripnetError, TimeoutError) as error:
            return error

    async def request(node, random):
        service = random.choice(["shout", "shout", "shout", "stuck", "unknown"])
        peer = random.choice([None, None, "absent"])
        error = await call(random, lambda left: node.request(service, peer=peer, timeout=left))
        expected = {type(None): "trades", NoTokens: "no_token", Refused: "refused"}
        if isinstance(error, Refused) and error.reason != "declined":
            expected = {}
        assert node.outcomes() == {expected.get(type(error), "failed"): 1}

    async def fetch(node, random, name):
        """Each file is fetched once, so all its pieces are lacking."""
        seen, into = [], tmp_path / node.name
        error = await call(
            random, lambda left: node.fetch(name, into, progress=seen.append, timeout=left)
        )
        outcomes = node.outcomes()
        if error is None:
            assert outcomes == {"trades": pieces[name]}
        elif seen and seen[-1].total:
            assert outcomes.total() == pieces[name]
        else:  # the caller cannot tell whether the file had been found yet
            assert outcomes == {"failed": 1} or outcomes.total() == pieces[name]

    async def app(node):
        random, names = Random(f"{seed} {node.name}"), [*pieces, "missing", "lost"]
        await node.search()
        for name in random.sample(names, len(names)):
            await fetch(node, random, name)
            for _ in range(3):
                await request(node, random)

    async with network(tmp_path, broker, [5, 5, 5, 1], 7) as (*buyers, sharer):
        await sharer.share(album(tmp_path, **pieces))
        await asyncio.gather(*map(app, buyers))
    for node in buyers:
        for record in node.history:
            assert 0 <= record.token_wait <= record.seconds
        stats = node.stats()
        trades = sum(record.outcome == "trades" for record in node.history)
        assert (stats.asked, stats.trades) == (len(node.history), trades)
        assert stats.asked >= 32 and stats.cut_short == 0
    assert sum(node.stats().trades for node in buyers) > 0
