"""The topics that a link subscribes to, and the changes that it has yet to send the broker."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from scripnet.node.tasks import Signal, log
from scripnet.node.transport.connection import Connection

FILTERS = 8  # in one packet: AWS IoT takes no more


class Subscriptions:
    def __init__(self, make_room: Callable[[], bool] = lambda: False) -> None:
        self._make_room = make_room
        self._cramped = 0  # the last SUBSCRIBE that was sent before room was made
        self._topics: dict[str, None] = {}
        # Changes not yet sent: true to subscribe to the topic, false to unsubscribe.
        self._changes: dict[str, bool] = {}
        self._forbidden: set[str] = set()
        self._refused: list[str] | None = None  # gathered while a connection starts
        self._wire: Connection | None = None
        self._asked = 0
        self._open: set[int] = set()  # the SUBSCRIBEs that await an answer
        self._changed = Signal()

    def covers(self, topic: str) -> bool:
        return topic in self._topics or topic.rpartition("/")[0] + "/+" in self._topics

    def add(self, topic: str) -> None:
        if topic not in self._topics:
            self._topics[topic] = None
            self._change(topic, True)

    def remove(self, topic: str) -> None:
        if topic in self._topics:
            del self._topics[topic]
            self._forbidden.discard(topic)
            self._change(topic, False)

    async def start(self, wire: Connection) -> list[str]:
        """Subscribe a new connection, and give the topics refused for the first time."""
        refused: list[str] = []
        self._wire, self._refused = wire, refused
        self._changes = dict.fromkeys(self._topics, True)
        await self.answered()
        self._refused = None
        return refused

    def stop(self) -> None:
        self._wire = None
        if self._open:  # some brokers hang up on a client that has too many subscriptions
            self._make_room()
        self._open.clear()
        self._changed.fire()

    def send(self) -> None:
        if not (self._changes and self._wire):
            return
        changes, self._changes = self._changes, {}
        for topics in _batches([topic for topic, wanted in changes.items() if not wanted]):
            self._wire.unfollow(topics, lambda codes: None)
        for topics in _batches([topic for topic, wanted in changes.items() if wanted]):
            self._asked += 1
            self._open.add(self._asked)
            self._wire.follow(topics, partial(self._on_answer, self._asked, topics))

    async def answered(self) -> None:
        self.send()
        awaited = set(self._open)
        while not awaited.isdisjoint(self._open):
            await self._changed.wait()

    def behind(self, topic: str, then: Callable[[], None]) -> None:
        """Call back once the broker has read all that was sent so far.

        This unsubscribes from a topic under `topic` that we never subscribed to. The broker must
        answer even that, and reads packets in order.
        """
        if self._wire:
            self._wire.unfollow([topic + "/probe"], lambda codes: then())

    def _change(self, topic: str, wanted: bool) -> None:
        if self._wire:
            if not self._changes:
                asyncio.get_running_loop().call_soon(self.send)
            self._changes[topic] = wanted

    def _on_answer(self, number: int, topics: list[str], codes: list[Any]) -> None:
        answers = zip(topics, codes, strict=False)
        refused = [t for t, code in answers if code not in (0, 1, 2) and t not in self._forbidden]
        if refused and self._make_room():
            self._cramped = self._asked
        if number <= self._cramped:
            for topic in filter(self._topics.__contains__, refused):
                self._change(topic, True)
        elif self._refused is not None:
            self._refused += refused
        elif refused:
            # These topics were refused after the connection had started, so the node has been
            # working without them. Remember them, so that the same refusal does not make a
            # reconnection fail.
            self._forbidden.update(refused)
            log.error("the broker: %s", not_allowed(refused))
        self._open.discard(number)
        self._changed.fire()


def not_allowed(topics: list[str]) -> str:
    return f"it refused a subscription to {topics[0]}. Its access rules must allow that topic"


def _batches(topics: list[str]) -> list[list[str]]:
    return [topics[start : start + FILTERS] for start in range(0, len(topics), FILTERS)]
