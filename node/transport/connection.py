"""What the link needs of one connection to a broker, and what both kinds of connection share."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, Self

import aiomqtt

from scripnet.node.transport.address import Broker

BACKLOG = 16 * 1024 * 1024  # the most bytes that may wait in a queue; further messages are dropped
_LOGIN_REFUSED = (134, 135)  # paho's codes for "bad user name or password" and "not authorized"
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)

Deliver = Callable[[str, bytes, bool], None]  # topic, payload, and whether it is a retained copy
Answer = Callable[[list[Any]], None]  # takes a SUBACK's codes; an UNSUBACK has none

PUBLISH = 0x30  # the low bit is "retain"


class Denied(aiomqtt.MqttError):
    """A failure that lasts until someone changes a password, a certificate or a permission."""


class HungUp(aiomqtt.MqttError):
    def __init__(self) -> None:
        super().__init__("it closed the connection")


class Connection(Protocol):
    """Packets leave in the order of the calls. A connection that ends gives no more answers."""

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *failure: Any) -> None: ...

    def send(self, topic: str, payload: bytes, retain: bool) -> None: ...

    def flush(self) -> None: ...

    def follow(self, topics: list[str], answer: Answer) -> None: ...

    def unfollow(self, topics: list[str], answer: Answer) -> None: ...

    async def lost(self) -> None:
        """Return when the connection has dropped."""


def address(broker: Broker) -> dict[str, Any]:
    """The arguments with which aiomqtt connects to this broker."""
    return {
        "hostname": broker.host,
        "port": broker.port,
        "username": broker.username,
        "password": broker.password,
        "transport": "websockets" if broker.websocket else "tcp",
        "websocket_path": broker.path or None,
    }


def login_denial(error: BaseException, broker: Broker) -> str | None:
    if not (isinstance(error, aiomqtt.MqttCodeError) and error.rc in _LOGIN_REFUSED):
        return None
    if broker.username:
        return "it refused the username or password"
    return "it wants a login. Set SCRIPNET_USERNAME and SCRIPNET_PASSWORD"


def acknowledge(sock: socket.socket) -> None:
    """Acknowledge at once what was just read from the socket.

    A broker with Nagle's algorithm holds its next packet until we acknowledge the last. Linux would
    wait 40 ms before acknowledging, unless TCP_QUICKACK is set. It soon clears that option again,
    so we set it after every read.
    """
    if _QUICKACK is not None:
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)


def watches_sockets(loop: asyncio.AbstractEventLoop) -> bool:
    """Whether the loop supports `add_reader`. Windows' default loop does not."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        try:
            loop.add_reader(sock.fileno(), lambda: None)
        except NotImplementedError:
            return False
        loop.remove_reader(sock.fileno())
        return True


# Writes and parses MQTT PUBLISH packets at QoS 0 (MQTT 3.1.1, section 3.3).
#
# They are nearly all of a node's traffic, and paho spends as long on one as a signature takes to
# verify. paho still handles every other kind of packet.


def publish_header(topic: str, size: int, retain: bool) -> bytes:
    """What goes before a payload of `size` bytes."""
    name = topic.encode()
    header, remaining = bytearray([PUBLISH | retain]), 2 + len(name) + size
    while remaining > 127:
        header.append(remaining & 127 | 128)
        remaining >>= 7
    header.append(remaining)
    return bytes(header) + len(name).to_bytes(2) + name


def read_publish(data: memoryview) -> tuple[str, bytes, int] | None:
    """Topic, payload and length of the packet that `data` starts with, if it is a whole PUBLISH."""
    if len(data) < 5 or data[0] & ~1 != PUBLISH:
        return None
    remaining = 0
    for start in range(2, 6):
        remaining |= (data[start - 1] & 127) << 7 * (start - 2)
        if data[start - 1] < 128:
            break
    else:
        return None
    payload, end = start + 2 + int.from_bytes(data[start : start + 2]), start + remaining
    if not payload <= end <= len(data):
        return None
    return str(data[start + 2 : payload], "utf-8", "replace"), bytes(data[payload:end]), end
