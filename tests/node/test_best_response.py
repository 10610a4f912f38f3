import math
from random import Random

import pytest

from kit.self_interest import least_ratio
from scripnet.lab import local_network
from scripnet.node import BadInput, Demand, History, NoTokens, Refused, best_response


def demand(holding, history, open_offers=0):
    return Demand("", "", "echo", holding, open_offers, 0, history)


def test_it_serves_exactly_when_the_ratio_covers_the_least_that_pays():
    random, checked = Random(1), 0
    for _ in range(2000):
        half_life, rate = 10 ** random.uniform(0, 5), 10 ** random.uniform(-2, 1)
        bought, could_pay, asked = sorted(random.randrange(200) for _ in range(3))
        past = random.uniform(0, 500), random.randrange(200), asked, could_pay, bought
        holding = random.randrange(30)
        least = least_ratio(holding, half_life, rate, *past)
        if 1.001 < least < 1e6:
            checked += 1
            asking = demand(holding, History(*past))
            assert best_response(least * (1 + 1e-8), half_life, rate)(asking)
            assert not best_response(least * (1 - 1e-8), half_life, rate)(asking)
    assert checked > 500


def test_open_offers_count_as_tokens_and_a_fortune_is_no_error():
    strategy = best_response(5, half_life=30, rate=0.5)
    most = max(held for held in range(50) if strategy(demand(held, History())))
    assert not strategy(demand(most, History(), open_offers=1))
    assert not strategy(demand(10**6, History()))


@pytest.mark.parametrize(
    "given", [(1, 1, 1), (5, 0, 1), (5, "90d", 1), (5, 1, math.inf), (5, 1, True), (math.nan, 1, 1)]
)
def test_what_is_no_ratio_half_life_or_rate_is_refused(given):
    with pytest.raises(BadInput, match="finite number"):
        best_response(*given)


async def test_a_strategy_sees_the_nodes_history_before_the_request(broker):
    async with local_network(2, tokens=[3, 0], threshold=4, broker=broker) as (ada, bob):
        seen = []
        for node in (ada, bob):
            node.service("echo")(lambda argument: argument)
        bob.strategy = lambda demand: seen.append(demand.history) or len(seen) != 2
        with pytest.raises(NoTokens):
            await bob.request("echo", peer=ada.id)
        await ada.request("echo", peer=bob.id)
        with pytest.raises(Refused):
            await ada.request("echo", peer=bob.id)
        await bob.request("echo", peer=ada.id)
        await bob.__aexit__()
        await bob.__aenter__()
        await ada.request("echo", peer=bob.id)
    counts = [(past.was_asked, past.asked, past.could_pay, past.bought) for past in seen]
    assert counts == [(0, 1, 0, 0), (1, 1, 0, 0), (2, 2, 1, 1)]
    assert 0 < seen[0].age < seen[1].age < seen[2].age < 60
