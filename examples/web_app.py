"""A node inside an existing asyncio web app: each page view buys its content from a peer.

The server is plain asyncio, so that this runs with nothing installed. In aiohttp, Starlette or
FastAPI, put the same `async with` in the app's lifespan. With `--serve` it stays up for a browser.
"""

import asyncio
import sys
from functools import partial
from urllib.parse import unquote_to_bytes
from urllib.request import ProxyHandler, build_opener

from scripnet.lab import local_network
from scripnet.node import Node, NoTokens, ScripnetError


async def page(node: Node, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
    try:
        if not path.startswith(b"/shout/"):
            status, body = b"404 Not Found", b"Try /shout/hello"
        else:
            words = unquote_to_bytes(path.removeprefix(b"/shout/"))
            status, body = b"200 OK", await node.request("shout", words, timeout=10)
    except NoTokens as error:
        status, body = b"402 Payment Required", str(error).encode()
    except ScripnetError as error:
        status, body = b"503 Service Unavailable", str(error).encode()
    writer.write(
        b"HTTP/1.0 %s\r\nContent-Type: text/plain; charset=utf-8\r\n\r\n%s" % (status, body)
    )
    writer.close()


def visit(url: str) -> str:
    try:
        with build_opener(ProxyHandler({})).open(url) as response:
            return f"{response.status} {response.read().decode()}"
    except OSError as error:
        return str(error)


async def main() -> None:
    async with local_network(peers=4, tokens=2) as (site, seller, *_):

        @seller.service("shout")
        async def shout(request: bytes) -> bytes:
            return request.upper()

        async with await asyncio.start_server(partial(page, site), "127.0.0.1") as server:
            url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/shout/hello"
            if "--serve" in sys.argv:
                print("Open", url)
                await server.serve_forever()
            for _ in range(3):
                print(await asyncio.to_thread(visit, url))


asyncio.run(main())
