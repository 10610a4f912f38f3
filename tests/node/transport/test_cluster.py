"""Members spread over three NATS servers, through their MQTT listeners."""

import asyncio
from contextlib import suppress
from random import Random

import pytest

from kit.brokers import nats
from kit.networks import homes, parts, running, until
from scripnet.lab.measures.audit import audit
from scripnet.node import BrokerError, NoTokens, Refused
from scripnet.node.transport import link as links


async def formed(servers):
    """MQTT is turned away until JetStream has elected its leaders."""
    await until(lambda: any("new metadata leader" in s.log.read_text() for s in servers))
    for server in servers:
        link = links.MqttLink(server.url)
        async with asyncio.timeout(60):
            while not link.connected:
                with suppress(BrokerError):
                    await link.open()
        await link.close()


@pytest.mark.slow
async def test_trade_goes_on_when_a_server_is_killed(tmp_path, monkeypatch):
    paths = homes(tmp_path, [2] * 8, 4)
    bought, sold, enough = [0] * 8, [0] * 8, asyncio.Event()

    async def buy(nodes, me):
        random = Random(me)
        while not enough.is_set():
            other = random.choice([i for i in range(8) if i != me])
            with suppress(NoTokens, Refused):
                assert (
                    await nodes[me].request("shout", b"x", peer=nodes[other].id, timeout=90) == b"X"
                )
                bought[me] += 1
                sold[other] += 1
            await asyncio.sleep(0.02)

    with nats(3) as servers:
        await formed(servers)
        monkeypatch.setattr(links, "_random", Random(1))
        async with running(paths, [server.url for server in servers]) as nodes:

            def in_use():
                return {str(parts(node).link.broker) for node in nodes}

            assert in_use() == {server.url for server in servers}
            async with asyncio.TaskGroup() as group:
                for me in range(8):
                    group.create_task(buy(nodes, me))
                await until(lambda: min(bought) >= 3)
                servers[0].kill()
                before = list(bought)
                await until(
                    lambda: all(b >= a + 5 for a, b in zip(before, bought, strict=True)), 90
                )
                enough.set()
            assert in_use() == {server.url for server in servers[1:]}
            expected = [2 + sales - buys for sales, buys in zip(sold, bought, strict=True)]
            await until(lambda: [node.holding for node in nodes] == expected)
    found = audit(tmp_path)
    assert found.clean and found.held == found.issued == 16
