"""From a network's id to the network that it has become, by way of the broker."""

import asyncio
from contextlib import suppress

from scripnet.node.errors import Unreachable
from scripnet.node.finding.charters import GAP
from scripnet.node.transport.address import Urls
from scripnet.node.transport.mqtt import MqttLink
from scripnet.protocol.calls import Calls
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import PACKET
from scripnet.protocol.renewal import Succession
from scripnet.protocol.topics import Topics

PATIENCE = 10.0  # seconds for the first charter
ANSWER = 0.2  # for a successor, beyond twice the round trip
TRIES = 2  # calls for a successor: each witness leaves some calls to the others


async def lineage(first: bytes | Network, broker: Urls) -> list[Network]:
    """The network, given by its id or whole, and then each that has succeeded it."""
    link, news, now = MqttLink(broker), asyncio.Event(), asyncio.get_running_loop().time
    chain, wanted = ([first], first.id) if isinstance(first, Network) else ([], first)

    def receive(topic: str, payload: bytes) -> None:
        with suppress(Invalid):
            if chain:
                chain.append(decode(payload[: PACKET + 1], Succession).verify(chain[-1]))
            elif (shown := Network(decode(payload[: PACKET + 1], Charter))).id == wanted:
                chain.append(shown)
            else:
                return
            news.set()

    async def ask(topic: str, call: str, wait: float) -> bool:
        news.clear()
        began = now()
        link.subscribe(topic)
        await link.subscribed()
        link.publish(call, b"")
        with suppress(TimeoutError):
            async with asyncio.timeout(wait + 2 * (now() - began)):
                await news.wait()
        return news.is_set()

    link.on_message = receive
    try:
        await link.open()
        async with asyncio.timeout(PATIENCE):
            while not chain:
                await ask(Topics(wanted).charter, Calls(wanted).charter, GAP)
        unanswered = 0
        while unanswered < TRIES:
            last = chain[-1].id
            found = await ask(Topics(last).succession, Calls(last).renewal, ANSWER)
            unanswered = 0 if found else unanswered + 1
        return chain
    except TimeoutError:
        raise Unreachable(
            "the broker has no charter with this id, and no witness answered with it. Check the "
            "id, name the charter file instead, or ask the designer to run `scripnet publish`"
        ) from None
    finally:
        await link.close()
