import pytest

from kit.networks import homes, running, shout
from scripnet.lab import local_network
from scripnet.node import BadInput, Demand, Refused, ServiceFailed, events


async def test_events_tell_of_earning_spending_and_refusing_and_end_with_the_node(capfd):
    async with local_network(["ada", "bob"], tokens=[2, 1], threshold=1) as (ada, bob):
        bob.service("shout")(shout)
        adas, bobs = ada.events(), bob.events()
        await ada.request("shout", peer="bob")
        with pytest.raises(Refused):
            await ada.request("shout", peer="bob")
    assert [event async for event in adas] == [
        events.Spent(bob.id, "shout", holding=1),
        events.Refused(bob.id, "shout", "declined", by_me=False),
    ]
    assert [event async for event in bobs] == [
        events.Earned(ada.id, holding=2),
        events.Refused(ada.id, "shout", "declined", by_me=True),
    ]
    assert capfd.readouterr() == ("", "")


async def test_a_strategy_replaces_the_threshold(broker):
    async with local_network(3, tokens=[2, 2, 1], threshold=1, broker=broker) as (ada, bob, cy):
        bob.service("shout")(shout)
        seen = []
        bob.strategy = lambda demand: seen.append(demand) or demand.peer == ada.id
        await ada.request("shout", peer=bob.id)
        with pytest.raises(Refused):
            await cy.request("shout", peer=bob.id)
        assert seen[0] == Demand(ada.id, "peer1", "shout", holding=2, open_offers=0, threshold=1)
        bob.strategy = lambda demand: 1 / 0
        with pytest.raises(ServiceFailed):
            await ada.request("shout", peer=bob.id)
        assert (ada.holding, bob.holding, cy.holding) == (1, 3, 1)


async def test_a_bad_timeout_or_peer_is_named_and_costs_nothing(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        for timeout in (float("nan"), -1, 0, "5"):
            for call in (ada.request, ada.collect, ada.fetch):
                with pytest.raises(BadInput, match="number of seconds above 0"):
                    await call("shout", timeout=timeout)
        with pytest.raises(BadInput, match="id or name, not Node"):
            await ada.request("shout", peer=bob)
        assert (ada.holding, bob.holding) == (1, 0)
