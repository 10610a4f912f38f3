"""Asks the broker which witnesses are online. It needs no key."""

import asyncio

from scripnet.node.errors import Unreachable
from scripnet.node.finding.roll import Roll
from scripnet.node.transport.address import Urls
from scripnet.node.transport.mqtt import MqttLink
from scripnet.protocol.charter import Network


async def muster(network: Network, broker: Urls) -> set[bytes]:
    link, now = MqttLink(broker), asyncio.get_running_loop().time
    roll = Roll(network, link, witnesses_only=True)
    link.on_message, link.on_connect = roll.receive, roll.restart
    for topic in roll.topics:
        link.subscribe(topic)
    try:
        await link.open()
        while link.connected:
            roll.call(now())
            if (online := roll.witnesses(now())) is not None:
                return online
            await asyncio.sleep(0.02)
        raise Unreachable("lost the broker while asking it for the witnesses; try again")
    finally:
        await link.close()
