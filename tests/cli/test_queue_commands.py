"""`get --queue`, `--resume` and `--reshare`, in processes of their own."""

import asyncio
import json
import os
import subprocess
from contextlib import ExitStack, suppress
from random import Random

import pytest

from kit.apps import SCRIPNET, scripnet
from kit.brokers import mosquitto
from kit.networks import homes, running, until
from kit.releases import environment_of
from kit.renewals import renew
from scripnet.lab.measures.audit import audit
from scripnet.node import ScripnetError
from scripnet.node.membership.status import read_status

pytestmark = pytest.mark.slow


@pytest.fixture
def start(tmp_path):
    """Start a command that serves, and wait until it says so. It is killed when the test ends."""
    with ExitStack() as stack:

        async def start(*arguments, **options):
            command = [SCRIPNET[0], "-P", *SCRIPNET[1:], *map(str, arguments)]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, **options)
            stack.callback(stack.enter_context(process).kill)
            assert await asyncio.to_thread(process.stdout.readline)
            return process

        yield start


async def command(*arguments, **options):
    return await asyncio.to_thread(scripnet, *arguments, **options)


def library(folder, count):
    folder.mkdir()
    files = {f"part{n:02}": Random(n).randbytes(20_000) for n in range(count)}
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return files


@pytest.mark.timeout(280)
async def test_a_queue_of_50_files_is_paid_once_through_kills_an_outage_and_a_renewal(
    tmp_path, start
):
    chance, got = Random(7), tmp_path / "got"
    ada, bob, *others = homes(net := tmp_path / "net", [4, 0, 56, 0], 60)
    files = library(tmp_path / "library", 50)

    def saved():
        return len(list(got.glob("part*")))

    def holding(home):
        return len(read_status(home).held)

    async def keep_paying(cy):
        """Ada earns a few tokens at a time, and in all has ten more than she needs."""
        while True:
            if holding(ada) < 4:
                with suppress(ScripnetError):
                    await cy.request("echo", peer="ada", timeout=2)
            await asyncio.sleep(0.1)

    with mosquitto() as server:
        on = ("--broker", server.url)
        async with running(others, server.url) as (cy, _):
            await start("share", bob, tmp_path / "library", *on)
            queued = await command("get", ada, *files, "--queue", "--into", got, *on, "--json")
            assert json.loads(queued.stdout)["price"] == 50, queued.stderr
            assert (holding(ada), len(read_status(ada).downloads)) == (4, 50)
            paying, node = asyncio.create_task(keep_paying(cy)), await start("run", ada, *on)
            faults = ["kill"] * 6 + ["outage", "renewal"]
            chance.shuffle(faults)
            for fault, due in zip(faults, sorted(chance.sample(range(1, 40), 8)), strict=True):
                await until(lambda due=due: saved() >= due, 90)
                await asyncio.sleep(chance.uniform(0, 0.15))
                assert saved() < 50
                if fault == "kill":
                    node.kill()
                    node.wait()
                    assert saved() + len(read_status(ada).downloads) >= 50
                    node = await start("run", ada, *on)
                elif fault == "outage":
                    server.kill()
                    await asyncio.sleep(2)
                    server.start()
                else:
                    await renew(net, server.url)
            await until(lambda: saved() == 50 and not read_status(ada).downloads, 90)
            await until(lambda: holding(ada) >= 4)
            paying.cancel()
            await until(lambda: sum(map(holding, (ada, bob, *others))) == 60)
    assert {file.name: file.read_bytes() for file in got.iterdir()} == files
    assert holding(bob) == 50 and audit(net).clean


async def test_get_asks_at_a_terminal_and_what_it_reshares_is_listed(tmp_path, broker):
    ada, *others = homes(tmp_path / "net", [2, 0, 0, 0], 9)
    library(tmp_path / "tiny", 3)
    get = ("get", ada, "--broker", broker)

    async def answering(answer):
        ours, theirs = os.openpty()
        os.write(ours, answer)
        words = [*SCRIPNET, *get, "tiny/", "--into", tmp_path / "got", "--reshare", "--timeout=4"]
        await asyncio.to_thread(subprocess.run, words, stdin=theirs, stderr=theirs)
        os.close(theirs)
        said = b""
        with os.fdopen(ours, "rb", 0) as terminal, suppress(OSError):
            while more := terminal.read(4096):
                said += more
        return said.decode()

    async with running(others, broker) as (bob, *_):
        await bob.share(tmp_path / "tiny")
        said = await answering(b"n\n")
        assert "for 3 tokens; holding 2" in said and "would cost 1 token" in said
        assert (bob.holding, read_status(ada).downloads) == (0, ())
        assert "Out of tokens" in await answering(b"y\n")
        status = json.loads((await command("status", ada, "--json")).stdout)
        assert [it["name"] for it in status["reshared"]] == ["tiny/part00", "tiny/part01"]
        (left,) = status["downloads"]
        assert (left["name"], left["waiting"], left["reshare"]) == ("tiny/part02", "resume", True)
        assert "2 files" in (await command("unshare", ada, tmp_path / "got")).stdout
        assert "tiny/part02" in (await command("discard", ada, "tiny/")).stdout
        assert "no download to resume" in (await command(*get, "--resume")).stdout


async def test_a_node_of_release_3_opens_the_home_and_is_not_trusted_with_a_queue(
    tmp_path, broker, start
):
    ada, *others = homes(tmp_path / "net", [0, 0, 0, 4], 9)
    library(tmp_path / "library", 1)
    get = ("get", ada, "part00", "--queue", "--into", tmp_path / "got", "--broker", broker)
    async with running(others, broker) as (bob, *_):
        await bob.share(tmp_path / "library")
        assert "Nothing is bought until" in (await command(*get)).stdout
        await start("run", ada, "--broker", broker, env=environment_of(3, tmp_path / "old"))
        assert "ignores --queue" in (await command(*get)).stderr
        assert "earlier release" in (await command("unshare", ada, "--all")).stderr
        assert [it.waiting for it in read_status(ada).downloads] == ["node"]
