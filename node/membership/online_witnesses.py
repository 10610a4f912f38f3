"""Asks the broker which witnesses are online. It needs no key."""

import asyncio

from scripnet.node.errors import Unreachable
from scripnet.node.finding.presence_observer import ANSWER, PresenceObserver
from scripnet.node.transport.broker_address import Urls
from scripnet.node.transport.listening_without_node import Observer
from scripnet.node.transport.mqtt_link import MqttLink
from scripnet.protocol.charter import Network


async def online_witnesses(network: Network, broker: Urls) -> set[bytes]:
    observer, now = Observer(MqttLink(broker)), asyncio.get_running_loop().time
    presences = PresenceObserver(network, observer.link, witnesses_only=True)
    presences.listen(observer)
    async with observer:
        while observer.link.connected:
            if (online := presences.witnesses(now())) is not None:
                return online
            await observer.until(lambda: presences.witnesses(now()) is not None, ANSWER / 10)
    raise Unreachable("lost the broker while asking it for the witnesses; try again")
