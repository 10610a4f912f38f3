"""Listing the members, and telling a misspelling from a latecomer."""

import asyncio

import pytest

from kit.networks import homes, running, shout, until
from scripnet.node import Member, UnknownService, Unreachable
from scripnet.node.discovery import directory, members, presence


@pytest.fixture
def paths(tmp_path, monkeypatch):
    monkeypatch.setattr(members, "STARTING", 0)
    return homes(tmp_path, [0, 4, 0, 0], 9, witnesses=["ada"])


@pytest.mark.parametrize(
    "without",
    [
        (directory.Directory, "sweep_for"),
        (presence.PresenceAnnouncer, "_topics"),
    ],
)
async def test_members_are_listed_by_the_call_alone_or_the_sweep_alone(
    paths, broker, monkeypatch, without
):
    monkeypatch.setattr(*without, lambda *_: [])
    async with running(paths[:3], broker) as (ada, bob, cy):
        async with running(paths[3:], broker):
            assert [member.name for member in await bob.members()] == ["ada", "cy", "dee"]
        assert await bob.members() == [Member(it.id, it.name, ("shout",)) for it in (ada, cy)]


async def test_a_misspelling_fails_without_waiting_for_the_timeout(paths, broker):
    async with running(paths, broker) as (_, bob, _, _), asyncio.timeout(30):
        with pytest.raises(UnknownService, match="did you mean 'shout'"):
            await bob.request("shuot", timeout=3600)
        with pytest.raises(Unreachable, match="did you mean 'dee'"):
            await bob.request("shout", peer="de", timeout=3600)
        with pytest.raises(UnknownService, match="did you mean 'shout'"):
            await bob.request("shoot", peer="dee")


async def test_a_service_like_no_other_is_waited_for(paths, broker, caplog):
    caplog.set_level("INFO", "scripnet.node")
    async with running(paths[:2], broker) as (ada, bob):
        request = asyncio.create_task(bob.request("late", b"a"))
        await until(lambda: "still waiting for 'late'" in caplog.text)
        ada.service("late")(shout)
        assert await request == b"A"


@pytest.mark.parametrize("name", ["peer7", "worker-b", "decode", "bob", "b"])
def test_a_known_name_or_the_next_of_a_series_is_no_misspelling(name):
    assert members.meant(name, ["peer1", "worker-a", "encode", "bob", "rob", "a"]) is None
