"""The cost of a trade and a presence in messages, bytes and CPU, for docs/internals/operations.md.

The witnesses have a process of their own and do not trade, so their share can be told apart.
"""

import asyncio
import time

from rig import HEADER, rig

from scripnet.node.storage.home import Home
from scripnet.node.transport.link import MqttLink
from scripnet.protocol.encoding import decode
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Presence
from scripnet.protocol.topics import Topics

TRADERS, WITNESSES = 6, 4


async def presences(url, network):
    link, heard = MqttLink(url), asyncio.Queue()
    link.on_message = lambda *message: heard.put_nowait(message)
    link.subscribe(Topics(network.id).presences + "#")
    await link.open()
    messages = [await heard.get() for _ in range(TRADERS + WITNESSES)]
    await link.close()
    return messages


def main():
    with rig(TRADERS, WITNESSES, workers=1) as live:
        trade = live.run(1000, 1)
        network = Home(live.homes[0]).network
        messages = asyncio.run(presences(live.broker.url, network))
    roles = ("client and server", "witnesses", "broker")
    for role, cpu in zip(roles, trade["cpu by process"], strict=True):
        print(f"a trade: {1000 * cpu:.2f} ms of CPU, {role}")
    print(f"a trade: {trade['messages']:.1f} messages, {trade['bytes']:.0f} bytes")

    start = time.process_time()
    for _, payload in messages * 100:
        presence = decode(payload, Presence)
        network.check_pass(presence.member)
        check_signed(network.id, presence, presence.member.card.key)
    each = 1000 * (time.process_time() - start) / (100 * len(messages))
    size = sum(len(topic) + len(payload) + HEADER for topic, payload in messages) / len(messages)
    print(f"a presence: {size:.0f} bytes, {each:.2f} ms of CPU")


if __name__ == "__main__":
    main()
