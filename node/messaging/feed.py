"""Hands events to whoever listens, once what they tell of is on disk."""

import asyncio
from collections import deque
from typing import Self
from weakref import WeakSet

from scripnet.node.errors import HomeError
from scripnet.node.events import Event
from scripnet.node.storage.database import Database

UNREAD = 4096  # a listener that falls further behind loses the oldest


class Listener:
    def __init__(self) -> None:
        self._unread: deque[Event | None] = deque(maxlen=UNREAD)
        self._arrived = asyncio.Event()

    def put(self, event: Event | None) -> None:
        """None ends the stream."""
        self._unread.append(event)
        self._arrived.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._unread:
            self._arrived.clear()
            await self._arrived.wait()
        if (event := self._unread[0]) is None:
            raise StopAsyncIteration
        self._unread.popleft()
        return event


class Feed:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._listeners: WeakSet[Listener] = WeakSet()

    def listen(self) -> Listener:
        self._listeners.add(listener := Listener())
        return listener

    def emit(self, event: Event) -> None:
        def tell(error: HomeError | None) -> None:
            if error is None:
                for listener in self._listeners:
                    listener.put(event)

        if self._listeners:
            self._database.after_commit(tell)

    def close(self) -> None:
        for listener in self._listeners:
            listener.put(None)
