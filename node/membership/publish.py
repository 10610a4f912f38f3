"""Publishes a network's charter, grants and archive, or answers calls for them."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from scripnet.node.discovery.presence import GAP
from scripnet.node.errors import BrokerError
from scripnet.node.membership.network import read_network, read_register, read_renewals
from scripnet.node.storage.home import read_document
from scripnet.node.tasks import log, require_timeout
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer
from scripnet.protocol.archive import PAGES, ArchiveIndex, paged
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import DESIGNER_FILE, KeyDocument, Renewal
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.limits import PACKET
from scripnet.protocol.renewal import next_designer
from scripnet.protocol.topics import Calls, Topics, called_for, index_topic, page_topic

BATCH = 48  # messages at once; each needs a subscription, and Azure Event Grid allows only 50
BATCH_BYTES = 512 * 1024  # well within what brokers queue for one client
RESEND = 2.0
# Seconds without a call for a new archive page, after which the witnesses are taken to have all the
# pages.
QUIET = 2.5


def archive_packets(
    path: str | os.PathLike[str],
    network: Network,
    renewals: list[Renewal],
    grants: Mapping[str, bytes],
) -> dict[str, bytes]:
    """The archive's pages and then their index, by topic. A network never renewed has none."""
    if not renewals:
        return {}
    if (designer := _designer(Path(path, DESIGNER_FILE), network, len(renewals))) is None:
        log.warning(
            "%s lacks this network's %s, so its witnesses are not told what to keep for members "
            "who were away",
            path,
            DESIGNER_FILE,
        )
        return {}
    # Each renewal gets pages of its own, so that they stay the same at later renewals and a witness
    # need not fetch them again.
    parts = [grants, *(each.packets() for each in reversed(renewals))]
    pages = {sha256(page): page for part in parts for page in paged(part)}
    if len(pages) > PAGES:
        log.warning("witnesses keep only the latest renewals: the rest would pass their limit")
        pages = dict(list(pages.items())[:PAGES])
    index = designer.sign(network.id, ArchiveIndex(len(grants), tuple(pages)))
    packets = {page_topic(network.id, digest): page for digest, page in pages.items()}
    return {**packets, index_topic(network.id): encode(index)}


def _designer(file: Path, network: Network, renewals: int) -> Identity | None:
    if not file.exists():
        return None
    designer = Identity(read_document(file, KeyDocument).seed)
    for _ in range(renewals + 1):
        if designer.key == network.charter.designer:
            return designer
        designer = next_designer(designer)
    return None


class NotKept(BrokerError):
    """The broker passes messages on, but does not retain them."""


class TooBig(ScripnetError):
    """Some grants are too large for a message."""


@dataclass(frozen=True)
class Published:
    network: str
    grants: int
    founding: str  # the id to join with


async def publish(
    path: str | os.PathLike[str],
    broker: str,
    timeout: float = 30,
    progress: Callable[[int, int], None] | None = None,
) -> Published:
    """Publish, and return once a new connection has received every message from the broker.

    `timeout` is for each batch.
    """
    require_timeout(timeout)
    published, packets, too_big = _packets(path)
    try:
        await _retain(published, packets, broker, timeout, progress)
    except NotKept:
        if index_topic(bytes.fromhex(published.network)) in packets:
            await _hand_over(published, packets, broker)
        raise
    if too_big:
        raise TooBig(f"{_too_big(too_big)} All else is published.")
    return published


async def _retain(
    published: Published,
    packets: dict[str, bytes],
    broker: str,
    timeout: float,
    progress: Callable[[int, int], None] | None,
) -> None:
    done = 0
    for batch in _batches(packets):
        if missing := await _unseen(broker, batch, timeout, send=True):
            raise BrokerError(
                f"the broker did not pass on {missing:,} of {len(batch):,} messages in {timeout:g} "
                f"s. Check that it lets this user write and read scripnet/{published.network}/#"
            )
        if missing := await _unseen(broker, batch, timeout, send=False):
            raise _not_kept(f"{missing:,} of {len(batch):,} retained messages")
        done += len(batch)
        if progress:
            progress(done, len(packets))


async def _hand_over(published: Published, packets: dict[str, bytes], broker: str) -> None:
    """The broker keeps nothing, so stay while the running witnesses fetch their archive."""
    archive = index_topic(bytes.fromhex(published.network))
    async with _answering(published, packets, broker) as answered:
        before = -1
        while (sent := sum(topic.startswith(archive) for topic in answered)) > before:
            before = sent
            await asyncio.sleep(QUIET)


@asynccontextmanager
async def answering(path: str | os.PathLike[str], broker: str) -> AsyncIterator[Published]:
    """Answer calls for all that `publish` sends, which needs no retained messages."""
    published, packets, too_big = _packets(path)
    if too_big:
        log.warning("%s", _too_big(too_big))
    async with _answering(published, packets, broker):
        yield published


@asynccontextmanager
async def _answering(
    published: Published, packets: dict[str, bytes], broker: str
) -> AsyncIterator[Collection[str]]:
    """Answer calls for `packets` while the block runs. Yields the topics answered so far."""
    observer = Observer(link := MqttLink(broker))
    due: dict[str, float] = {}

    def answer(call: str, key: bytes) -> None:
        now = asyncio.get_running_loop().time()
        for topic in called_for(call, key):
            if topic in packets and now >= due.get(topic, now):
                due[topic] = now + GAP * (not topic.endswith("/succession"))
                link.publish(topic, packets[topic])

    def show_index() -> None:
        """Send the archive's index unasked: witnesses that have an older one never call for it."""
        if (topic := index_topic(bytes.fromhex(published.network))) in packets:
            link.publish(topic, packets[topic])

    networks = dict.fromkeys(bytes.fromhex(topic.split("/")[1]) for topic in packets)
    observer.listen([Calls(network).root + "+" for network in networks], answer, show_index)
    async with observer:
        yield due.keys()


def _packets(path: str | os.PathLike[str]) -> tuple[Published, dict[str, bytes], list[str]]:
    """A summary, the packets by topic, and the members whose grants are too large for a packet."""
    network = read_network(path)
    topics = Topics(network.id)
    grants, too_big = {}, []
    for member in read_register(path, network).members:
        card, packet = member.allotment.member.card, encode(member.allotment)
        if len(packet) > PACKET:
            too_big.append(card.name)
        else:
            grants[topics.grant(card.key)] = packet
    packets, renewals = {topics.charter: encode(network.charter), **grants}, read_renewals(path)
    for renewal in reversed(renewals):  # for members who were away, or who join by an old id
        packets |= renewal.packets()
    packets |= archive_packets(path, network, renewals, grants)
    founding = Network(renewals[0].charter) if renewals else network
    return Published(network.id.hex(), len(grants), founding.id.hex()), packets, too_big


def _too_big(names: list[str]) -> str:
    return (
        f"too many tokens for one message: the grants of {', '.join(names)}. "
        "Hand these members their pass files."
    )


def _not_kept(what: str) -> NotKept:
    return NotKept(
        f"the broker did not keep {what}. Run `scripnet publish --stay` while members join, "
        "turn retained messages on there, or hand members their pass files."
    )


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
    observer, waiting = Observer(link := MqttLink(broker)), dict(packets)

    def receive(topic: str, payload: bytes) -> None:
        if waiting.get(topic) == payload:
            del waiting[topic]

    observer.listen(packets, receive)
    async with observer:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while waiting and link.retains:
                    if send:
                        for topic, packet in waiting.items():
                            link.publish(topic, packet, retain=True)
                    await observer.until(lambda: not waiting, RESEND)
    if not link.retains:
        raise _not_kept("anything: it refuses retained messages")
    return len(waiting)
