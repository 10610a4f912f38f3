"""Tit-for-tat, and the counts of what a node has given and got on which it rests."""

import asyncio
from collections import Counter

import pytest

from scripnet.lab import local_network, simulate
from scripnet.node import Refused
from scripnet.node.server.exchanges import Exchanges
from scripnet.node.strategy import tit_for_tat
from scripnet.protocol.envelopes import CONTACTS

SETTING = {"supply": 2, "threshold": 3, "requests": True}


def reciprocates(demand):
    return demand.given <= demand.got


def trades(result):
    return [(row["client"], row["server"], row["outcome"]) for row in result.by_request]


def check_the_rule(requests, players):
    """Go through the requests with one try each, and return how many the players refused."""
    served, refused = Counter(), 0
    for client, server, outcome in requests:
        if server in players and outcome in ("trade", "refused"):
            assert (outcome == "trade") == (served[server, client] <= served[client, server])
            refused += outcome == "refused"
        served[server, client] += outcome == "trade"
    return refused


def test_on_arrays_a_peer_serves_unless_it_has_given_more_than_it_got():
    result = simulate(peers=30, rounds=400, mix="tit-for-tat=50%", **SETTING)
    assert check_the_rule(trades(result), {row["name"] for row in result.by_peer[:15]}) > 100
    assert max(row["holding"] for row in result.by_peer) > 4  # the ceiling does not stop it


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"tries": 3}])
def test_rounds_a_users_function_and_real_nodes_all_make_the_same_trades(more):
    given = SETTING | {"peers": 6, "rounds": 25} | more
    built_in = trades(simulate(mix="tit-for-tat=4", **given))
    assert trades(simulate(mix={reciprocates: 4}, **given)) == built_in
    assert trades(simulate(mix="tit-for-tat=4", latency="5ms", **given)) == built_in
    assert built_in != trades(simulate(mix="altruist=4", **given))


@pytest.mark.slow
def test_a_trace_gives_the_same_trades_in_memory_and_among_real_nodes():
    rows = [row[:2] for row in trades(simulate(peers=5, rounds=50, **SETTING))]
    built_in = trades(simulate(trace=rows, mix="tit-for-tat=100%", **SETTING))
    assert check_the_rule(built_in, {client for client, _ in rows}) > 5
    assert trades(simulate(trace=rows, mix={reciprocates: 5}, **SETTING)) == built_in
    for mix in ("tit-for-tat=5", {reciprocates: 5}):
        assert trades(simulate(trace=rows, mix=mix, latency="5ms", **SETTING)) == built_in


def test_in_a_baseline_only_reciprocity_limits_trade():
    rows = [("ann", "bob")] * 9 + [("bob", "ann")] * 9
    result = simulate(trace=rows, mix="tit-for-tat=2", baseline=True, supply=1, threshold=1)
    # Ann gets one service as a stranger. Bob then gets it back, and one more.
    assert result.baseline["groups"][0]["baseline"]["bought"] == 3


async def test_open_offers_count_as_given_and_a_restart_forgets_nothing(broker):
    async with local_network(4, tokens=5, threshold=5, broker=broker) as (ada, bob, *_):
        others_refused, seen = asyncio.Event(), []

        async def echo(argument):
            await others_refused.wait()
            return argument

        for node in (ada, bob):
            node.service("echo")(echo)
        bob.strategy = lambda demand: seen.append((demand.given, demand.got)) or tit_for_tat(demand)
        asking = asyncio.as_completed([ada.request("echo", peer=bob.id) for _ in range(4)])
        for _ in range(3):
            with pytest.raises(Refused):
                await next(asking)
        others_refused.set()
        await next(asking)
        await bob.__aexit__()
        await bob.__aenter__()
        with pytest.raises(Refused):
            await ada.request("echo", peer=bob.id)
        await bob.request("echo", peer=ada.id)
        await ada.request("echo", peer=bob.id)
        assert seen == [(0, 0), *[(1, 0)] * 4, (1, 1)]


def test_the_member_not_traded_with_longest_is_forgotten_first():
    exchanges = Exchanges()
    for member in (0, *range(CONTACTS), 0, CONTACTS):
        exchanges.note_got(member.to_bytes(32))
    assert [exchanges.of(member.to_bytes(32)) for member in range(3)] == [(0, 3), (0, 0), (0, 1)]
