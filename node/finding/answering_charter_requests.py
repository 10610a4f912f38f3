"""Lets a witness send the charter to those who have only its id, if the broker did not keep it."""

import asyncio
from random import Random

from scripnet.node.transport.link_interface import Link
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import encode
from scripnet.protocol.resend_request_topics import Calls
from scripnet.protocol.topics import Topics

GAP = 1.0  # seconds at least between two answers, and between two calls
ANSWERS = 4  # witnesses that answer one call, on average


class CharterResponder:
    """Answers a random share of the calls, so that a large pool does not all answer at once."""

    def __init__(self, network: Network, link: Link, random: Random) -> None:
        self.topic = Calls(network.id).charter
        self._network = network
        self._link = link
        self._random = random
        self._next = float("-inf")

    def answer(self, topic: str, payload: bytes) -> None:
        network, now = self._network, asyncio.get_running_loop().time()
        if now >= self._next:
            self._next = now + GAP
            if self._random.random() * len(network.witnesses) < ANSWERS:
                self._link.publish(Topics(network.id).charter, encode(network.charter))
