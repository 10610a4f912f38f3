"""An ordinary aiohttp file server and client, in which each file costs a token.

scripnet lab --app examples/apps/http_files/app.py --peers 8 --supply 2 --threshold 3
"""

import asyncio
import os
import random

from aiohttp import ClientSession, web

from scripnet.node import Node, NotFound, Provider, ScripnetError

HOST = os.environ.get("SCRIPNET_HOST", "127.0.0.1")  # where the other peers reach this one
FILES = {f"song-{number}": bytes([number]) * 200_000 for number in range(10)}


async def main(node: Node) -> None:
    async def send(request: web.Request) -> web.Response:
        try:
            return web.Response(body=await node.parcel(request.match_info["label"]))
        except NotFound:
            raise web.HTTPNotFound from None

    app = web.Application()
    app.router.add_get("/{label}", send)
    runner = web.AppRunner(app)
    await runner.setup()
    try:
        await web.TCPSite(runner, HOST, 0).start()
        node.address = f"http://{HOST}:{runner.addresses[0][1]}"
        node.service("file")(lambda name: FILES[name.decode()])
        async with ClientSession(raise_for_status=True) as session:
            await keep_downloading(node, session)
    finally:
        await runner.cleanup()


async def keep_downloading(node: Node, session: ClientSession) -> None:
    async def carry(peer: Provider, label: str) -> bytes:
        async with session.get(f"{peer.address}/{label}", allow_redirects=False) as answer:
            print("GET", peer.address, answer.status)
            return await answer.read()

    while True:
        await asyncio.sleep(random.expovariate(4))
        name = random.choice(list(FILES))
        try:
            file = await node.request("file", name.encode(), via=carry, wait=True, timeout=5)
            print(f"got {name}, {len(file)} bytes, from {file.peer_name}")
        except ScripnetError as error:
            print(f"missed {name}: {error}")
