"""The member that labs and `scripnet run` host: it witnesses, and sells `echo`."""

import asyncio
import os
from collections.abc import Callable

from scripnet.node import Node

SERVICE = "echo"


def echo_node(home: str | os.PathLike[str], broker: str) -> Node:
    node = Node(home, broker)

    @node.service(SERVICE)
    async def echo(argument: bytes) -> bytes:
        return argument

    return node


async def serve(home: str | os.PathLike[str], broker: str, ready: Callable[[Node], None]) -> None:
    """Run a member until cancelled, and call `ready` once it is connected."""
    async with echo_node(home, broker) as node:
        ready(node)
        await asyncio.Event().wait()
