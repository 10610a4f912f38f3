import asyncio
from random import Random

import pytest

from kit.losses import losing
from kit.networks import homes, running, until
from scripnet.node import Stats
from scripnet.protocol.messages import Secret


@pytest.mark.parametrize(
    ("tokens", "threshold", "ended"), [(3, 9, (3, 0, 0)), (1, 9, (1, 2, 0)), (3, 0, (1, 0, 2))]
)
async def test_each_piece_counts_once(tmp_path, broker, tokens, threshold, ended):
    paths = homes(tmp_path / "net", [tokens, 0], 9, bytes_per_token=200_000)
    (tmp_path / "film").write_bytes(Random(0).randbytes(500_000))
    async with running(paths, broker) as (ada, bob):
        bob.strategy = lambda demand: demand.holding + demand.open_offers <= threshold
        await bob.share(tmp_path / "film")
        seen = []
        fetch = asyncio.create_task(ada.fetch("film", tmp_path / "got", progress=seen.append))
        await until(lambda: fetch.done() or (seen and seen[-1].waiting and seen[-1].paid))
        fetch.cancel()
        await asyncio.wait([fetch])
    assert ada.stats() == Stats(3, *ended, failed=0, served=0, declined=0)
    assert bob.stats().served == ended[0]


async def test_a_cancelled_request_counts_only_if_it_was_paid(tmp_path, broker):
    async with running(homes(tmp_path, [2, 0], 9), broker) as (ada, bob):
        began = asyncio.Event()

        @bob.service("stuck")
        async def stuck(request):
            began.set()
            await asyncio.Future()

        unpaid = asyncio.create_task(ada.request("stuck"))
        await began.wait()
        with losing(bob, Secret):
            paid = asyncio.create_task(ada.request("shout"))
            await until(lambda: ada.holding == 1)
            unpaid.cancel()
            paid.cancel()
            await asyncio.wait([unpaid, paid])
        assert paid.cancelled() and (ada.stats().asked, ada.stats().trades) == (1, 1)
