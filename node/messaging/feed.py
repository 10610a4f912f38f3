"""Delivers events to their readers, once the changes that they report are on disk."""

import asyncio
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self
from weakref import WeakSet

from scripnet.node.errors import HomeError
from scripnet.node.events import Event
from scripnet.node.stats import Counts
from scripnet.node.storage.database import Database
from scripnet.protocol.envelopes import Keyring

UNREAD = 4096  # a listener that falls further behind loses the oldest


class EventReader:
    """One stream of events. It may be read from the event loop of any thread."""

    def __init__(self) -> None:
        self._unread: deque[Event | None] = deque(maxlen=UNREAD)
        self._waiting: dict[asyncio.Event, asyncio.AbstractEventLoop] = {}

    def put(self, event: Event | None) -> None:
        """None ends the stream."""
        self._unread.append(event)
        for arrived, loop in self._waiting.copy().items():
            with suppress(RuntimeError):  # the reader's loop has closed
                loop.call_soon_threadsafe(arrived.set)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        self._waiting[arrived := asyncio.Event()] = asyncio.get_running_loop()
        try:
            while not self._unread:
                await arrived.wait()
                arrived.clear()
        finally:
            del self._waiting[arrived]
        if (event := self._unread.popleft()) is None:
            self.put(None)
            raise StopAsyncIteration
        return event


class Audience:
    """The listeners and the counts of one run of a node."""

    def __init__(self) -> None:
        self.counts = Counts()
        self._listeners: WeakSet[EventReader] = WeakSet()
        self._lock = threading.Lock()
        self._closed = False

    def listen(self) -> EventReader:
        with self._lock:
            self._listeners.add(listener := EventReader())
            if self._closed:
                listener.put(None)
        return listener

    @property
    def is_listening(self) -> bool:
        return bool(self._listeners)

    def tell(self, event: Event) -> None:
        with self._lock:
            for listener in self._listeners:
                listener.put(event)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for listener in self._listeners:
                listener.put(None)


class Feed:
    def __init__(self, database: Database, keyring: Keyring, audience: Audience) -> None:
        self._database = database
        self._keyring = keyring
        self._audience = audience

    def emit(self, event: Event) -> None:
        self._database.after_commit(partial(self._tell, event, time.time()))

    def _tell(self, event: Event, when: float, error: HomeError | None) -> None:
        if error is None:
            self._audience.counts.note(event)
            if self._audience.is_listening:
                name = event.peer_name or self._keyring.name(bytes.fromhex(event.peer))
                self._audience.tell(replace(event, peer_name=name, time=when))
