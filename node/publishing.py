"""Leaves a network's charter and grants on a broker, as retained messages."""

import asyncio
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from scripnet.node.errors import BrokerError
from scripnet.node.founding import read_network, read_register
from scripnet.node.mqtt import MqttLink
from scripnet.node.tasks import require_timeout
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.limits import PACKET
from scripnet.protocol.topics import Topics

# Well within what brokers queue for one client.
BATCH = 200
BATCH_BYTES = 512 * 1024
RESEND = 2.0


@dataclass(frozen=True)
class Published:
    network: str
    grants: int


async def publish(
    path: str | os.PathLike[str],
    broker: str,
    timeout: float = 30,
    progress: Callable[[int, int], None] | None = None,
) -> Published:
    """Returns once a new connection has been shown every message. `timeout` is for each batch."""
    require_timeout(timeout)
    network = read_network(path)
    topics = Topics(network.id)
    packets, too_big = {topics.charter: encode(network.charter)}, []
    for member in read_register(path, network).members:
        card, packet = member.allotment.member.card, encode(member.allotment)
        if len(packet) > PACKET:
            too_big.append(card.name)
        else:
            packets[topics.grant(card.key)] = packet
    done = 0
    for batch in _batches(packets):
        if missing := await _unseen(broker, batch, timeout, send=True):
            raise BrokerError(
                f"the broker did not pass on {missing:,} of {len(batch):,} messages in {timeout:g} "
                f"s. Check that it lets this user write and read {topics.root}#"
            )
        if missing := await _unseen(broker, batch, timeout, send=False):
            raise BrokerError(
                f"the broker did not keep {missing:,} of {len(batch):,} retained messages. "
                "Turn retained messages on there, or hand members their pass files."
            )
        done += len(batch)
        if progress:
            progress(done, len(packets))
    if too_big:
        raise ScripnetError(
            f"too many tokens for one message: the grants of {', '.join(too_big)}. "
            "Hand these members their pass files. All else is published."
        )
    return Published(network.id.hex(), len(packets) - 1)


def _batches(packets: dict[str, bytes]) -> Iterator[dict[str, bytes]]:
    batch: dict[str, bytes] = {}
    size = 0
    for topic, packet in packets.items():
        if len(batch) == BATCH or size + len(packet) > BATCH_BYTES:
            yield batch
            batch, size = {}, 0
        batch[topic] = packet
        size += len(packet)
    yield batch


async def _unseen(broker: str, packets: dict[str, bytes], timeout: float, send: bool) -> int:
    """How many of the packets the broker fails to show to a new connection."""
    link, waiting, seen_all = MqttLink(broker), dict(packets), asyncio.Event()

    def receive(topic: str, payload: bytes) -> None:
        if waiting.get(topic) == payload:
            del waiting[topic]
            if not waiting:
                seen_all.set()

    link.on_message = receive
    for topic in packets:
        link.subscribe(topic)
    try:
        await link.open()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while waiting:
                    if send:
                        for topic, packet in waiting.items():
                            link.publish(topic, packet, retain=True)
                    with suppress(TimeoutError):
                        async with asyncio.timeout(RESEND):
                            await seen_all.wait()
    finally:
        await link.close()
    return len(waiting)
