"""Validates the arguments of `Node.request`, and applies the caller's check to the result."""

import inspect
from collections.abc import Awaitable, Callable
from numbers import Integral

from scripnet.node import events
from scripnet.node.asyncio_helpers import log
from scripnet.node.buying.client import Client
from scripnet.node.buying.getting_offer import Order
from scripnet.node.carrying.carriers import Via
from scripnet.node.errors import BadResult, Refused
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.protocol import limits
from scripnet.protocol.errors import BadInput

Check = Callable[[bytes], Awaitable[bool] | bool]


class Bought(bytes):
    """What a request bought. `peer` and `peer_name` are the id and name of who served it."""

    peer: str
    peer_name: str


def make_order(
    service: str,
    argument: bytes,
    peer: str | None,
    check: Check | None,
    tries: int | None = None,
    via: Via | None = None,
) -> Order:
    if not (via is None or callable(via)):
        raise BadInput(f"a carrier is an async function of (peer, label), not {type(via).__name__}")
    if not isinstance(peer, str | None):
        raise BadInput(f"the peer is a member's id or name, not {type(peer).__name__}")
    if not isinstance(argument, bytes | bytearray | memoryview):
        raise BadInput(f"the argument must be bytes, not {type(argument).__name__}")
    if len(argument := bytes(argument)) > limits.ARGUMENT:
        raise BadInput(f"an argument is at most {limits.ARGUMENT:,} bytes")
    if not (check is None or callable(check)):
        raise BadInput(f"the check is a function of the result, not {type(check).__name__}")
    if tries is not None:
        if isinstance(tries, bool) or not isinstance(tries, Integral) or tries < 1:
            raise BadInput(f"tries is a whole number of 1 or more, not {tries!r:.40}")
        if peer is not None and tries > 1:
            raise BadInput("a request to a named peer asks no other: leave out `peer` or `tries`")
    return Order(service, argument, peer, tries=tries, via=via)


class Orders:
    def __init__(self, post: Post, client: Client, distrusted: set[bytes]) -> None:
        self._post = post
        self._client = client
        self._distrusted = distrusted

    async def place(
        self,
        order: Order,
        timeout: float | None,
        check: Check | None,
        purchase: bytes | None = None,
    ) -> Bought:
        """Buy and check a result. With `purchase`, collect one that is already paid for instead."""
        order.gives_up = timeout is not None
        try:
            if purchase:
                bought = await self._client.collect(purchase, timeout)
            else:
                bought = await self._client.request(order, timeout)
        except Refused as error:
            error._received = True
            raise
        assert order.paid_to
        result = Bought(bought)
        result.peer, result.peer_name = order.paid_to.hex(), self._post.keyring.name(order.paid_to)
        if check is None:
            return result
        try:
            verdict = check(result)
            passed = bool(await verdict if inspect.isawaitable(verdict) else verdict)
        except Exception as error:  # as when the result cannot be parsed
            raise self._reject(order, result) from error
        if not passed:
            raise self._reject(order, result)
        return result

    def _reject(self, order: Order, result: Bought) -> BadResult:
        assert order.paid_to
        server, name = result.peer, result.peer_name
        self._distrusted.add(order.paid_to)
        self._post.feed.emit(events.Rejected(server, order.service))
        message = (
            f"{name}'s result for {order.service!r} failed the check. The token is spent, "
            f"and this node will not choose {name} again"
        )
        log.warning("%s", message)
        return BadResult(message, server, result)
