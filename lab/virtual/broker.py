"""An MQTT broker in memory, and a node's link to it.

Like `clock.py` it imports nothing of scripnet, so that the fault simulator can also run an earlier
release on it.
"""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextvars import copy_context

DELAY = 0.001  # seconds that a message takes; with no delay, trading would never let the clock move


class _Level:
    """One level of the tree of topics and filters."""

    def __init__(self) -> None:
        self.below: dict[str, _Level] = {}
        self.links: dict[MemoryLink, None] = {}
        self.retained: tuple[str, bytes] | None = None


class MemoryBroker:
    """It loses nothing and keeps order. Filters may have `+`, which is all that nodes use."""

    def __init__(self) -> None:
        self._top = _Level()
        self._listeners: dict[str, list[MemoryLink]] = {}  # by topic, until a subscription changes

    def route(self, source: "MemoryLink", topic: str, payload: bytes, retain: bool) -> None:
        if retain:
            self.retain(topic, payload or None)
        for link in self.listeners(topic):
            self.deliver(source, link, topic, payload)

    def retain(self, topic: str, payload: bytes | None) -> None:
        self._level(topic).retained = None if payload is None else (topic, payload)

    def listeners(self, topic: str) -> Iterable["MemoryLink"]:
        if topic not in self._listeners:
            levels = [self._top]
            for word in topic.split("/"):
                levels = [it for at in levels for key in (word, "+") if (it := at.below.get(key))]
            self._listeners[topic] = [*dict.fromkeys(link for at in levels for link in at.links)]
        return self._listeners[topic]

    def deliver(
        self, source: "MemoryLink | None", link: "MemoryLink", topic: str, payload: bytes
    ) -> None:
        """A retained message has no source."""
        if link.at_once:
            link.receive(topic, payload)
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(DELAY, link.receive, topic, payload, context=link.context)

    def subscribe(self, link: "MemoryLink", *patterns: str) -> None:
        self._listeners.clear()
        for pattern in patterns:
            self._level(pattern).links[link] = None
        for topic, payload in self.retained(*patterns):
            self.deliver(None, link, topic, payload)

    def unsubscribe(self, link: "MemoryLink", pattern: str) -> None:
        self._listeners.clear()
        words, path = pattern.split("/"), [self._top]
        for word in words:
            if (below := path[-1].below.get(word)) is None:
                return
            path.append(below)
        path[-1].links.pop(link, None)
        while words and not (path[-1].links or path[-1].below or path[-1].retained):
            path.pop()
            del path[-1].below[words.pop()]

    def retained(self, *patterns: str) -> Iterable[tuple[str, bytes]]:
        return dict(kept for pattern in patterns for kept in self._retained(pattern)).items()

    def _retained(self, pattern: str) -> Iterator[tuple[str, bytes]]:
        levels = [self._top]
        for word in pattern.split("/"):
            if word == "+":
                levels = [it for at in levels for it in at.below.values()]
            else:
                levels = [it for at in levels if (it := at.below.get(word))]
        return (level.retained for level in levels if level.retained)

    def _level(self, topic: str) -> _Level:
        level = self._top
        for word in topic.split("/"):
            if word not in level.below:
                level.below[word] = _Level()
            level = level.below[word]
        return level


class MemoryLink:
    def __init__(self, broker: MemoryBroker, at_once: bool = False) -> None:
        """With `at_once`, messages reach this link immediately, and its user must add DELAY."""
        self.at_once = at_once
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.on_connect: Callable[[], None] = lambda: None
        self.make_room: Callable[[], bool] = lambda: False
        self.connected, self.retains = False, True
        self.will: tuple[str, bytes] | None = None
        self.context = copy_context()  # messages are delivered in the receiving node's context
        self._broker = broker
        self._topics: dict[str, None] = {}

    async def open(self, will: tuple[str, bytes] | None = None) -> None:
        self.will = will
        self.connect()

    async def close(self) -> None:
        self.disconnect()

    def connect(self) -> None:
        self.connected = True
        self._broker.subscribe(self, *self._topics)
        self.on_connect()

    def disconnect(self) -> None:
        self.connected = False
        for topic in self._topics:
            self._broker.unsubscribe(self, topic)

    def subscribe(self, topic: str) -> None:
        if topic not in self._topics:
            self._topics[topic] = None
            if self.connected:
                self._broker.subscribe(self, topic)

    def unsubscribe(self, topic: str) -> None:
        self._topics.pop(topic, None)
        self._broker.unsubscribe(self, topic)

    async def subscribed(self) -> None:
        await asyncio.sleep(DELAY)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.connected:
            self._broker.route(self, topic, payload, retain)

    def flush(self) -> None:
        """Do nothing, since this link never holds a message back."""

    def receive(self, topic: str, payload: bytes) -> None:
        if self.connected:
            self.on_message(topic, payload)
