"""Commands on one home, each as a task."""

import os
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from kit.brokers import free_port, mosquitto
from kit.networks import homes, parts, running, until
from scripnet.node import BadInput, BrokerError, Node, ScripnetError
from scripnet.node.control import handover, jobs
from scripnet.node.errors import HomeInUse
from scripnet.node.storage.home import Home
from scripnet.node.tasks import beside, end


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "shared").mkdir()
    (folder / "song").write_text("la")
    return folder


@asynccontextmanager
async def share(home, broker, folder, limit=None, **options):
    """Gives the command's task, and a list that grows each time that it has started sharing."""
    starts, job = [], jobs.ShareJob([bytes(folder)], limit, **options)

    def tell(news):
        if isinstance(news, jobs.SharingNews):
            starts.append(news)

    async with beside(handover.perform(home, broker, job, tell)) as task:
        await until(lambda: starts or task.done())
        yield task, starts


async def test_run_takes_the_home_from_shares_and_gives_it_back(tmp_path, broker, folder):
    ada, bob = homes(tmp_path / "net", [1, 1], 2)
    async with (
        running([bob], broker) as (buyer,),
        share(ada, broker, folder) as (_, host),
        share(ada, broker, folder) as (_, guest),
    ):
        async with handover.running(Node(ada, broker), ada):
            await until(lambda: len(host) == len(guest) == 2)
            with pytest.raises(ScripnetError, match=f"process {os.getpid()}"):
                async with handover.running(Node(ada, broker), ada):
                    pass
        await until(lambda: len(host) == len(guest) == 3)
        assert (await buyer.fetch("song", tmp_path / "in")).read_text() == "la"


async def test_run_does_not_take_a_listening_shares_address_away(tmp_path, broker, folder):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    async with share(ada, broker, folder, listen="127.0.0.1:0") as (task, starts):
        with pytest.raises(BadInput, match="listens already"):
            async with handover.running(Node(ada, broker, listen="localhost:0"), ada):
                pass
        assert len(starts) == 1 and not task.done()


async def test_run_leaves_a_share_alone_while_its_own_broker_is_away(tmp_path, broker, folder):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    async with share(ada, broker, folder) as (_, starts):
        with pytest.raises(BrokerError):
            async with handover.running(Node(ada, f"mqtt://127.0.0.1:{free_port()}"), ada):
                pass
        with pytest.raises(HomeInUse), Home(ada).open():
            pass
        assert len(starts) == 1


async def test_a_path_is_shared_until_its_last_sharer_stops(tmp_path, broker, folder):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    async with handover.running(node := Node(ada, broker), ada):
        uplink = parts(node).post.uplink
        async with share(ada, broker, folder, 1000):
            async with share(ada, broker, folder / ".." / "shared", 2000):
                assert uplink.limit == 2000
            await until(lambda: uplink.limit == 1000)
        await until(lambda: not node._files.shared)

        await node.share(folder)  # as an app does
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(share(ada, broker, folder))
            async with share(ada, broker, folder / "song"):
                await stack.aclose()
        await until(lambda: folder / "song" not in node._files.shared)
        assert folder in node._files.shared


async def test_share_waits_for_its_broker_if_asked_to_or_left_alone(tmp_path, folder, caplog):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    job, news = jobs.ShareJob([bytes(folder)], None), []
    with mosquitto() as server:
        server.kill()
        with pytest.raises(BrokerError):
            await handover.perform(ada, server.url, job, news.append)
        async with beside(handover.perform(ada, server.url, job, news.append, wait=True)) as host:
            await until(lambda: "waiting for the broker" in caplog.text)
            server.start()
            await until(lambda: any(isinstance(each, jobs.SharingNews) for each in news))
            async with share(ada, server.url, folder) as (_, starts):
                caplog.clear()
                server.kill()
                await end([host])
                await until(lambda: "waiting for the broker" in caplog.text)
                server.start()
                await until(lambda: len(starts) == 2)


async def test_waiting_does_not_hide_a_refused_login(tmp_path, folder):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    with mosquitto("allow_anonymous false") as server, pytest.raises(BrokerError, match="login"):
        await handover.perform(ada, server.url, jobs.MembersJob(), print, wait=True)
