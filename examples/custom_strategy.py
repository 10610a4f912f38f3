"""A serving strategy of one's own: the charter's threshold for strangers, always for a friend."""

import asyncio

from scripnet.lab import local_network
from scripnet.node import Demand, Refused, threshold_strategy


def friends_first(demand: Demand) -> bool:
    return demand.peer_name == "bob" or threshold_strategy(demand)


async def main() -> None:
    async with local_network(
        ["ada", "bob", "cy", "dee"], tokens=[2, 1, 1, 1], threshold=1
    ) as nodes:
        ada, bob, cy, _ = nodes
        ada.strategy = friends_first  # or Node(home, broker, strategy=friends_first)

        @ada.service("shout")
        async def shout(request: bytes) -> bytes:
            return request.upper()

        for client in (cy, bob):  # ada holds 2, which is above the threshold
            try:
                print(client.name, "gets", await client.request("shout", b"hello", peer="ada"))
            except Refused as refusal:
                print(client.name, "is refused:", refusal)


asyncio.run(main())
