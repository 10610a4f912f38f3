import asyncio

import pytest

from kit.echo import echo_node
from scripnet.designer import BadInput, issuance, issue
from scripnet.designer.folder import locked_folder
from scripnet.designer.members import NewMember
from scripnet.designer.renewal.changes import RequestedChanges, make_intent, seats_for
from scripnet.designer.renewal.successor import plan_successor, sign
from scripnet.lab import simulate
from scripnet.lab.containers.designer import Named, distribute
from scripnet.node import UnknownService
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.publish import publish
from scripnet.node.storage.home import Home
from scripnet.protocol.ledger import Ledger

PROTOCOL = {"supply": 2, "threshold": 3}


def test_witnesses_are_the_pool_and_no_part_of_the_economy(tmp_path):
    new = issue(tmp_path, peers=3, witnesses=4, **PROTOCOL)
    home = Home(new.homes["witness4"])
    assert (new.peers, new.tokens, home.network.charter.supply) == (3, 6, 2)
    assert [card.name for card in home.network.charter.witnesses] == new.witness_only
    assert home.grant.witness_only and not home.grant.tokens
    assert (new.uptime, new.advice) == (0.99, None)


def test_a_poor_chance_of_a_quorum_brings_advice(tmp_path):
    new = issue(tmp_path / "a", peers=4, **PROTOCOL)
    assert (new.uptime, new.movable) == (0.5, 5 / 16) and "--witnesses 4" in new.advice
    assert issue(tmp_path / "b", peers=4, uptime=1, **PROTOCOL).advice is None


def test_a_roster_marks_those_that_only_witness(tmp_path):
    (roster := tmp_path / "r.csv").write_text("name,witness\na,yes\nb,\nc,Only\nd,only\ne,only\n")
    new = issue(tmp_path / "net", roster=roster, **PROTOCOL)
    assert (new.peers, new.tokens, new.witnesses, new.witness_only) == (2, 4, 4, ["c", "d", "e"])
    with pytest.warns(UserWarning, match="not used"):
        assert simulate(roster=roster, rounds=1, **PROTOCOL).names == ["a", "b"]
    with pytest.raises(BadInput, match="give one"):
        issue(tmp_path / "other", roster=roster, witnesses=4, **PROTOCOL)


def test_joining_by_id_tells_a_witness_from_a_peer_without_tokens(tmp_path, broker):
    net, cards = tmp_path / "net", {name: keygen(tmp_path / name)[0] for name in ("ada", "wit")}
    network = issuance.issue(net, ["ada", "bob"], [0, 2], 3, cards=cards, only=["wit"])

    async def trade():
        await publish(net, broker)
        for name in cards:
            await join(tmp_path / name, network.id, broker)
        homes = tmp_path / "wit", tmp_path / "ada", net / "peers/bob"
        wit, ada, bob = (echo_node(home, broker) for home in homes)
        async with wit, ada, bob:
            assert await bob.request("echo", b"hi", peer=ada.id) == b"hi"
            with pytest.raises(UnknownService):
                await bob.request("echo", peer=wit.id)

    asyncio.run(trade())


def test_a_compose_designer_gives_witnesses_the_last_volumes(tmp_path):
    for slot in "123":
        (tmp_path / "volumes" / slot).mkdir(parents=True)
    setting = tmp_path / "desk", tmp_path / "volumes", 2, None, Named(4, 3, 0.5)
    assert distribute(*setting, witnesses=1).id == distribute(*setting, witnesses=1).id
    assert Home(tmp_path / "volumes/3").card.name == "witness1"
    with pytest.raises(BadInput, match="--witnesses 1"):
        distribute(*setting)


def test_a_peer_renewed_as_a_witness_gives_up_its_tokens_and_heads_the_register(tmp_path):
    issuance.issue(tmp_path, ["ada", "bob", "cy"], [0, 4, 2], 5)
    members = [NewMember("ada"), NewMember("bob"), NewMember("cy", witness=True, only=True)]
    changes = RequestedChanges(members, ["cy"])
    with locked_folder(tmp_path) as designer_folder:
        network, register = designer_folder.network, designer_folder.register
        intent = make_intent(changes, seats_for(changes, network, register), network, 2, None)
        tokens = (token for each in register.members for token in each.allotment.tokens(network))
        ledger = Ledger(network, tokens, set())
        renewal = sign(
            intent,
            plan_successor(intent, register, ledger, []),
            ledger,
            designer_folder.designers[-1],
        )
    allotments = [each.allotment for each in renewal.register.members]
    granted = [(each.member.card.name, each.first, len(each.mints)) for each in allotments]
    assert granted == [("cy", 0, 0), ("bob", 0, 4), ("ada", 4, 0)]
