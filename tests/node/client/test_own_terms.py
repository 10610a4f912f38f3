import pytest

from kit.networks import homes, running, until
from scripnet.node import BadInput, Node, Refused, threshold_strategy


@pytest.mark.parametrize("tries, asked", [(1, 1), (2, 2), (9, 3), (None, 3)])
async def test_a_request_asks_no_more_providers_than_its_tries(tmp_path, broker, tries, asked):
    async with running(homes(tmp_path, [1, 2, 2, 2], 1), broker) as (ada, *full):
        await until(lambda: len(ada.providers("shout")) == 3)
        with pytest.raises(Refused):
            await ada.request("shout", tries=tries)
        assert sorted(node.stats().declined for node in full) == [0] * (3 - asked) + [1] * asked
        assert ada.stats().refused == 1


async def test_tries_that_make_no_sense_are_refused(tmp_path, broker):
    async with running(homes(tmp_path, [1, 1], 1), broker) as (ada, _):
        for tries in (0, -1, 1.5, "2", True):
            with pytest.raises(BadInput, match="whole number of 1 or more"):
                await ada.request("shout", tries=tries)
        with pytest.raises(BadInput, match="named peer"):
            await ada.request("shout", peer="bob", tries=2)


async def test_a_member_keeps_its_own_threshold(tmp_path, broker):
    first, second = homes(tmp_path, [3, 0], 1)
    seen = []

    def strategy(demand):
        seen.append(demand.threshold)
        return threshold_strategy(demand)

    async with Node(first, broker) as ada, Node(second, broker, threshold=0) as bob:
        bob.service("same")(lambda argument: argument)
        bob.strategy = strategy
        await ada.request("same", peer=bob.id)
        with pytest.raises(Refused):
            await ada.request("same", peer=bob.id)
        assert (ada.threshold, bob.threshold, set(seen)) == (1, 0, {0})
    for threshold in (-2, 1.5, "2", True):
        with pytest.raises(BadInput, match="a threshold is"):
            Node(first, broker, threshold=threshold)
