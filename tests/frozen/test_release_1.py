"""Nodes of release 1, run from its own code, trade with ours in a network that it issued."""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager
from random import Random

import pytest

from kit.losses import losing
from kit.networks import running, until
from kit.releases import environment_of, old_nodes
from scripnet.lab.measures.audit import audit
from scripnet.node import Refused
from scripnet.protocol.messages import Secret


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return environment_of(1, tmp_path_factory.mktemp("release"))


@asynccontextmanager
async def mixed(release, tmp_path, broker):
    """Two old members and two new, so every quorum holds both kinds."""
    terms = ["--peers", "4", "--supply", "4", "--threshold", "20", "--bytes-per-token", "500000"]
    command = [sys.executable, "-P", "-m", "scripnet.cli", "issue", tmp_path / "net", *terms]
    subprocess.run(command, env=release, check=True, capture_output=True)
    homes = sorted((tmp_path / "net/peers").iterdir())
    async with old_nodes(release, homes[:2], broker) as old, running(homes[2:], broker) as new:
        yield old, *new
    found = audit(tmp_path / "net")
    assert found.clean and found.held + found.pending == 16


async def test_services_are_bought_both_ways_by_id_by_name_and_from_anyone(
    release, tmp_path, broker
):
    async with mixed(release, tmp_path, broker) as (old, new, other):
        for peer in (await old.do("peer1", "node.id"), "peer2"):
            for size in (3, 400_000):
                assert await new.request("shout", b"a" * size, peer=peer) == b"A" * size
        for peer in (new.id, other.name):
            for size in (3, 400_000):
                asked = f"node.request('shout', b'a' * {size}, peer={peer!r})"
                assert await old.do("peer1", asked) == b"A" * size

        @new.service("only new")
        async def only_new(request):
            return b"new"

        await old.do("peer2", "node.service('only old')(node._services['shout'])")
        assert await old.do("peer2", "node.request('only new')") == b"new"
        assert await other.request("only old", b"old") == b"OLD"
        holdings = [await old.do(name, "node.holding") for name in ("peer1", "peer2")]
        assert [*holdings, new.holding, other.holding] == [2, 6, 3, 5]


@pytest.mark.slow
async def test_an_old_client_opens_a_silent_new_servers_result_from_the_escrow(
    release, tmp_path, broker
):
    async with mixed(release, tmp_path, broker) as (old, new, _):
        with losing(new, Secret) as lost:
            assert await old.do("peer1", f"node.request('shout', b'a', peer={new.id!r})") == b"A"
        assert lost and new.holding == 5


@pytest.mark.slow
async def test_an_old_client_sees_a_handlers_decline_as_a_refusal(release, tmp_path, broker):
    async with mixed(release, tmp_path, broker) as (old, new, _):

        @new.service("picky")
        def picky(request):
            raise Refused("not today")

        asked = f"node.request('picky', peer={new.id!r})"
        gathered = f"__import__('asyncio').gather({asked}, return_exceptions=True)"
        assert "Refused('peer3 is not serving" in str(await old.do("peer1", gathered))
        assert new.stats().declined == 1
        assert [member.name for member in await new.members()] == ["peer1", "peer2", "peer4"]


@pytest.mark.slow
async def test_files_are_bought_both_ways(release, tmp_path, broker):
    async with mixed(release, tmp_path, broker) as (old, new, _):
        contents = {name: Random(name).randbytes(1_200_000) for name in ("old", "new")}
        for name, data in contents.items():
            (tmp_path / name).mkdir()
            (tmp_path / name / f"{name}.bin").write_bytes(data)
        await old.do("peer1", f"node.share({str(tmp_path / 'old')!r})")
        await new.share(tmp_path / "new")
        await until(lambda: new.providers("scripnet.files"))
        await asyncio.gather(
            new.fetch("old.bin", tmp_path / "got"),
            old.do("peer2", f"node.fetch('new.bin', {str(tmp_path / 'got')!r})"),
        )
        assert {name: (tmp_path / f"got/{name}.bin").read_bytes() for name in contents} == contents
