"""Real nodes in one line, and the means to make one of them misbehave."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from contextvars import ContextVar

from scripnet.designer.issuance import issue
from scripnet.node import Node
from scripnet.protocol.encoding import sha256
from scripnet.protocol.messages import Hello, Request, Working

NAMES = ["ada", "bob", "cy", "dee", "eve", "fay", "gus", "hal"]
_inside = ContextVar("inside", default=False)


def homes(folder, holdings, threshold, **options):
    names = NAMES[: len(holdings)]
    issue(folder, names, holdings, threshold, **options)
    return [folder / "peers" / name for name in names]


async def shout(request):
    return request.upper()


@asynccontextmanager
async def running(paths, broker):
    """Nodes that sell `shout`. Fails if they leave a task behind."""
    before, outermost = asyncio.all_tasks(), not _inside.get()
    _inside.set(True)
    async with AsyncExitStack() as stack:
        nodes = [Node(path, broker=broker) for path in paths]
        for node in nodes:
            node.service("shout")(shout)
            await stack.enter_async_context(node)
        yield nodes
    if outermost:
        _inside.set(False)
        await until(lambda: asyncio.all_tasks() <= before)


async def until(condition, timeout=30):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.005)


def parts(node):
    return node._peer


def key(node):
    return bytes.fromhex(node.id)


def a_token(node):
    return next(iter(parts(node).wallet.tokens.values()))


async def ask(node, other, question):
    """Send any message as `node`, and give the first real answer."""
    with parts(node).post.call(question, [key(other)]) as call:
        async with asyncio.timeout(20):
            while isinstance(answer := (await call.answer())[1], Working):
                pass
    return answer


async def ask_for_offer(node, server, token, service="shout", argument=b"hi"):
    ticket = (await ask(node, server, Hello())).ticket
    request = Request(ticket, token, service, len(argument), sha256(argument), argument)
    return await ask(node, server, request)
