"""The smallest paid service: one node sells, another buys, one token moves."""

import asyncio

from scripnet.lab import local_network


async def main() -> None:
    async with local_network(peers=4) as (ada, bob, *_):

        @bob.service("shout")
        async def shout(request: bytes) -> bytes:
            return request.upper()

        print(await ada.request("shout", b"hello"), ada.holding, bob.holding)


asyncio.run(main())
