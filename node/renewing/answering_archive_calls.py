"""Answers calls for archived messages, at a rate that no caller can raise.

A call does not prove who sent it, so callers cannot be given a quota each. Instead a message is
queued at most once, however often it is called for, and no call is dropped. A flood can therefore
delay an answer by one pass through the queue, but cannot prevent it.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable

from scripnet.node.asyncio_helpers import Tasks
from scripnet.node.finding.answering_charter_requests import ANSWERS
from scripnet.node.messaging.encrypted_calls import Post

LINE_RATE = 16 * 1024  # bytes a second, for each of the queues that `_line` names
REPEAT_RATE = 4 * 1024  # bytes a second, for any one message
LEAST = 512  # bytes that a message counts as


class Answers:
    def __init__(self, post: Post, tasks: Tasks, read: Callable[[str], bytes | None]) -> None:
        self._post = post
        self._tasks = tasks
        self._read = read
        self._lines: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._waiting: set[str] = set()
        # When each topic may be sent again. Only archived topics get here, which bounds the size of
        # this dict.
        self._due: dict[str, float] = {}

    def send(self, topic: str) -> None:
        """Publish this message in its turn, if it is in the archive."""
        if topic not in self._waiting and (packet := self._read(topic)):
            self._waiting.add(topic)
            self._tasks.spawn(self._send(topic, max(len(packet), LEAST)))

    async def _send(self, topic: str, size: int) -> None:
        post = self._post
        try:
            await asyncio.sleep(self._due.get(topic, 0) - post.loop.time())
            await (line := self._lines[_line(topic)]).acquire()
        finally:
            self._waiting.discard(topic)
        try:
            self._due[topic] = post.loop.time() + size / REPEAT_RATE
            if post.random.random() * len(post.online) < ANSWERS and (packet := self._read(topic)):
                # Retaining it repairs the broker's copy.
                post.link.publish(topic, packet, retain=True)
                await asyncio.sleep(size / LINE_RATE)
        finally:
            line.release()


def _line(topic: str) -> str:
    """The queue for a topic.

    Pages and single members' messages are many, and must not hold up the few that everyone needs.
    """
    _, _, kind, *rest = topic.split("/")
    return "common" if not rest else "pages" if kind == "archive" else "members"
