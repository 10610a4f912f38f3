"""amqtt, with a short path for QoS 0, which is all that nodes use.

amqtt 0.12 spends a dozen tasks on a message and compares its topic with every subscription. Here a
PUBLISH at QoS 0 goes from socket to socket through an index. Sessions, wills, pings and the higher
QoS stay with amqtt. This file alone reaches into it, which is why its version is pinned.
"""

import asyncio
from typing import Any, cast

from amqtt.adapters import StreamReaderAdapter  # type: ignore[import-untyped]
from amqtt.broker import Broker, RetainedApplicationMessage  # type: ignore[import-untyped]

from scripnet.lab.live.topic_tree import TopicTree
from scripnet.protocol.packets import PUBLISH, publish_header

_CONNECT = 0x10
_DISCONNECT = 0xE0
_LISTENER = "default"
BACKLOG = 32 << 20  # bytes kept for a client that does not read; QoS 0 lets us drop the rest
_ADMISSION = 10.0  # seconds


class Relay(Broker):  # type: ignore[misc]
    """Subscriptions at QoS 0 are in `_filters`, and only the others in amqtt's own table."""

    def __init__(self, host: str) -> None:
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {_LISTENER: {"type": "external", "bind": host}}
        super().__init__({"listeners": listeners, "plugins": anonymous})
        self._wires: dict[str, Wire] = {}  # by client id, as is the next
        self._followed: dict[str, set[str]] = {}
        self._filters: TopicTree[str] = TopicTree()  # of client ids
        self._kept: TopicTree[str] = TopicTree()  # of the topics that have a retained message

    def relay(
        self, topic: str, payload: bytes, retain: bool = False, qos: int | None = None
    ) -> None:
        if retain:
            self._keep(topic, payload, 0)
        packet = _publish(topic, payload, retain=False)
        for client in self._filters.matching(topic):
            if (wire := self._wires.get(client)) and wire.backlog < BACKLOG:
                wire.write(packet)
        if self._subscriptions:
            broadcast = {"session": None, "topic": topic, "data": payload}
            self._broadcast_queue.put_nowait(broadcast if qos is None else broadcast | {"qos": qos})

    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        pattern, client = subscription[0], session.client_id
        self._del_subscription(pattern, session)  # the new one replaces it, whatever its QoS
        granted: int = await super().add_subscription(subscription, session)
        if granted == 0:
            self._del_subscription(pattern, session)
            self._filters.add(pattern, client)
            self._followed.setdefault(client, set()).add(pattern)
        return granted

    async def retain_message(self, _: Any, topic: str, data: bytes | None, qos: int | None) -> None:
        if _is_topic(topic):
            self._keep(topic, bytes(data or b""), qos)

    def _keep(self, topic: str, payload: bytes, qos: int | None) -> None:
        if payload:
            self._retained_messages[topic] = RetainedApplicationMessage(None, topic, payload, qos)
            self._kept.add(topic, topic)
        elif self._retained_messages.pop(topic, None):
            self._kept.discard(topic, topic)

    async def _client_message_loop(self, session: Any, handler: Any) -> None:
        client, wire = session.client_id, handler.writer
        self._wires[client] = wire
        asyncio.get_running_loop().call_soon(wire.admit)  # once amqtt waits for a goodbye
        try:
            await super()._client_message_loop(session, handler)
        finally:
            if self._wires.get(client) is wire:
                del self._wires[client]

    async def _broadcast_message(
        self, _: Any, topic: str, data: bytes | None, force_qos: int | None = None
    ) -> None:
        if _is_topic(topic):  # amqtt does not check a will's
            self.relay(topic, bytes(data or b""), qos=force_qos)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt also calls this for a new client, with everybody's subscriptions."""
        pattern, client = subscription[0], session.client_id
        if pattern in self._followed.get(client, ()) and (wire := self._wires.get(client)):
            kept = (self._retained_messages[topic] for topic in self._kept.matched_by(pattern))
            wire.write(b"".join(_publish(each.topic, each.data, retain=True) for each in kept))
        elif any(owner is session for owner, _ in self._subscriptions.get(pattern, ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    def _del_subscription(self, pattern: str, session: Any) -> int:
        self._filters.discard(pattern, session.client_id)
        self._followed.get(session.client_id, set()).discard(pattern)
        deleted: int = super()._del_subscription(pattern, session)
        if not self._subscriptions.get(pattern):
            self._subscriptions.pop(pattern, None)
        return deleted

    async def _del_all_subscriptions(self, session: Any) -> None:
        for pattern in (*self._followed.pop(session.client_id, ()), *self._subscriptions):
            self._del_subscription(pattern, session)


class Wire(asyncio.Protocol):
    """One client's socket. It relays what it can, and is amqtt's reader and writer for the rest."""

    def __init__(self, relay: Relay) -> None:
        self._relay = relay
        self._rest = asyncio.StreamReader()
        self._unread = bytearray()
        self._waiting = False  # between CONNECT and its acceptance, and after DISCONNECT
        self._admitted = self._ended = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._peer = transport.get_extra_info("peername")
        self._session = asyncio.create_task(
            self._relay.external_connected(StreamReaderAdapter(self._rest), self, _LISTENER)
        )
        self._session.add_done_callback(lambda _: transport.close())

    def data_received(self, data: bytes) -> None:
        self._unread += data
        self._sort()

    def connection_lost(self, error: Exception | None) -> None:
        self._ended = True
        if not self._admitted:  # amqtt may be waiting for the rest of a CONNECT that lied
            asyncio.get_running_loop().call_later(_ADMISSION, self._session.cancel)
        self._sort()

    def admit(self) -> None:
        self._admitted, self._waiting = True, False
        self._sort()

    @property
    def backlog(self) -> int:
        return self._transport.get_write_buffer_size()

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    async def drain(self) -> None:
        """The transport holds what the socket cannot take yet."""

    async def close(self) -> None:
        self._transport.close()

    def get_peer_info(self) -> tuple[str, int] | None:
        return self._peer[:2] if self._peer else None

    def get_ssl_info(self) -> None:
        return None

    def _sort(self) -> None:
        data = self._unread
        try:
            while not self._waiting and (bounds := _bounds(data)):
                start, end = bounds
                if self._admitted and data[0] & ~1 == PUBLISH:
                    self._relay.relay(*_contents(data, start, end), retain=bool(data[0] & 1))
                elif not self._admitted and data[0] != _CONNECT:
                    raise ValueError("the first packet must be CONNECT")
                else:
                    self._rest.feed_data(data[:end])
                    self._waiting = not self._admitted or data[0] == _DISCONNECT
                del data[:end]
        except ValueError:  # MQTT's answer to any malformed packet
            data.clear()
            self._transport.abort()
        if self._ended and not self._waiting:
            self._rest.feed_eof()


def _bounds(data: bytearray) -> tuple[int, int] | None:
    """Where the first packet's fixed header ends and where the packet does, once it is all here."""
    size = 0
    for place, byte in enumerate(data[1:5]):
        size |= (byte & 127) << 7 * place
        if byte < 128:
            return (place + 2, place + 2 + size) if place + 2 + size <= len(data) else None
    if len(data) >= 5:
        raise ValueError("a packet's length takes at most four bytes")
    return None


def _contents(data: bytearray, start: int, end: int) -> tuple[str, bytes]:
    payload = start + 2 + int.from_bytes(data[start : start + 2])
    if payload > end or not _is_topic(topic := data[start + 2 : payload].decode()):
        raise ValueError("not a topic to publish to")
    return topic, bytes(data[payload:end])


def _is_topic(name: str) -> bool:
    return bool(name) and name[0] != "$" and "+" not in name and "#" not in name


def _publish(topic: str, payload: bytes, retain: bool) -> bytes:
    return publish_header(topic, len(payload), retain) + payload
