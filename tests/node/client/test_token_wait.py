import asyncio

import pytest

from kit.networks import homes, parts, running, until
from scripnet.node import NoTokens, Unreachable


async def test_requests_wait_for_tokens_and_get_them_in_order(tmp_path, broker):
    async with running(homes(tmp_path, [0, 2], 5), broker) as (ada, bob):
        first, second = (
            asyncio.create_task(ada.request("shout", word, wait=True)) for word in (b"a", b"b")
        )
        await bob.request("shout")
        assert await first == b"A" and not second.done()
        await bob.request("shout")
        assert await second == b"B"
        assert (ada.stats().trades, ada.stats().no_token) == (2, 0)


async def test_a_wait_that_times_out_or_is_cancelled_counts_as_no_token(tmp_path, broker):
    async with running(homes(tmp_path, [0, 2], 5), broker) as (ada, _):
        records = []
        ada._requests._on_record = records.append
        with pytest.raises(NoTokens, match="in time"):
            await ada.request("shout", wait=True, timeout=0.2)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(ada.request("shout", wait=True), 0.2)
        assert [record.outcome for record in records] == ["no_token"] * 2
        assert all(0.1 < record.token_wait <= record.seconds for record in records)
        waiting = asyncio.create_task(ada.request("shout", wait=True, timeout=None))
        await until(lambda: ada.stats().waiting_no_token)
    with pytest.raises(NoTokens):
        await waiting
    assert (records[2].outcome, records[2].cut_short) == ("no_token", False)


async def test_a_wait_ends_when_the_request_ahead_gives_up_on_the_witnesses(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 5), broker) as (ada, _):
        keeper = parts(ada).keeper
        await until(keeper.check_all)
        keeper.may_sign = lambda serial: False
        ahead = asyncio.create_task(ada.request("shout", timeout=0.6))
        await until(lambda: keeper.stalled)
        with pytest.raises(Unreachable, match="witnesses"):
            await ada.request("shout", wait=True, timeout=0.9)
        with pytest.raises(Unreachable):
            await ahead
        assert (ada.stats().failed, ada.stats().no_token) == (2, 0)
