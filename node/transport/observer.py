"""A connection to a broker for a program that runs no node, such as `watch`, `join` or `renew`."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from scripnet.node.tasks import Signal, Tasks
from scripnet.node.transport.link import Link
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import PACKET

POLL = 15.0  # seconds between the listeners' chances to repeat their calls


@dataclass(frozen=True, eq=False)
class Subscriber:
    topics: tuple[str, ...]
    receive: Callable[[str, bytes], None]
    connected: Callable[[], None]
    call: Callable[[float], None]

    def hears(self, topic: str) -> bool:
        """Whether a topic is one of ours. A filter is compared only up to its first wildcard."""
        return topic in self.topics or any(
            "+" in each and topic.startswith(each.partition("+")[0]) for each in self.topics
        )


class Observer:
    """Several subscribers share one link, which is open for the length of an `async with`.

    If the broker refuses a topic that was listened to before that, entering raises.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.ignored = 0  # messages that were oversized, damaged or forged
        self._subscribers: list[Subscriber] = []
        self._heard = Signal()
        self._tasks = Tasks()
        link.on_message, link.on_connect = self._on_message, self._on_connect

    async def __aenter__(self) -> "Observer":
        try:
            await self.link.open()
        except BaseException:
            await self.link.close()
            raise
        self._tasks.spawn(self._keep_calling())
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self._tasks.close()
        finally:
            await self.link.close()

    def listen(
        self,
        topics: Iterable[str],
        receive: Callable[[str, bytes], None],
        connected: Callable[[], None] = lambda: None,
        call: Callable[[float], None] = lambda now: None,
    ) -> Subscriber:
        """`receive` may raise `Invalid`, and the message then counts as ignored.

        `connected` runs each time that the link comes up, and at once if it is up already. `call`
        runs after it and then every few seconds, to ask for what a broker may not have retained.
        """
        self._subscribers.append(subscriber := Subscriber((*topics,), receive, connected, call))
        for topic in subscriber.topics:
            self.link.subscribe(topic)
        if self.link.connected:
            _greet(subscriber)
        return subscriber

    def stop_listening(self, subscriber: Subscriber | None) -> None:
        if subscriber:
            self._subscribers.remove(subscriber)
            for topic in subscriber.topics:
                if not any(topic in other.topics for other in self._subscribers):
                    self.link.unsubscribe(topic)

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Whether the messages that come within that time make the condition hold."""
        await self._heard.until(condition, seconds)
        return bool(condition())

    async def ask(
        self, calls: dict[str, bytes], answered: Callable[[], object], seconds: float
    ) -> bool:
        """Publish the calls once, and wait for the answer. A slow line lengthens the wait."""
        began = (now := asyncio.get_running_loop().time)()
        await self.link.subscribed()
        for topic, payload in calls.items():
            self.link.publish(topic, payload)
        return await self.until(answered, seconds + 2 * (now() - began))

    def _on_message(self, topic: str, payload: bytes) -> None:
        try:
            if len(payload) > PACKET:
                raise Invalid("oversized packet")
            for subscriber in [each for each in self._subscribers if each.hears(topic)]:
                subscriber.receive(topic, payload)
        except Invalid:
            self.ignored += 1
        self._heard.fire()

    def _on_connect(self) -> None:
        for subscriber in self._subscribers:
            _greet(subscriber)

    async def _keep_calling(self) -> None:
        while True:
            await asyncio.sleep(POLL)
            for subscriber in self._subscribers:
                subscriber.call(asyncio.get_running_loop().time())


def _greet(subscriber: Subscriber) -> None:
    subscriber.connected()
    subscriber.call(asyncio.get_running_loop().time())
