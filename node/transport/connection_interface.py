"""What the link needs of one connection to a broker, and what both kinds of connection share."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, Self

import aiomqtt

from scripnet.node.transport.broker_address import Broker

BACKLOG = 16 * 1024 * 1024  # the most bytes that may wait in a queue; further messages are dropped
_LOGIN_REFUSED = (134, 135)  # paho's codes for "bad user name or password" and "not authorized"
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)

Deliver = Callable[[str, bytes, bool], None]  # topic, payload, and whether it is a retained copy
Answer = Callable[[list[Any]], None]  # takes a SUBACK's codes; an UNSUBACK has none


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
