"""Encrypted messages between members, and questions that are repeated until they are answered.

Each message travels as a "letter", which pairs it with a random "ref". An answer repeats the ref of
its question, and that is how the two are matched.

Nothing leaves before the wallet has committed what was written so far. Because that rule is kept
here, every other part of the node can write to the wallet and then send, without planning for a
crash in between.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, Self, TypeVar

import msgspec

from scripnet.node.errors import HomeError
from scripnet.node.messaging.feed import Audience, Feed
from scripnet.node.messaging.pacing import MARK, QueuedData, Uplink
from scripnet.node.storage.database import Database
from scripnet.node.tasks import QuietLog, Signal
from scripnet.node.transport.link import Link
from scripnet.protocol.cache import Cache
from scripnet.protocol.charter import Card
from scripnet.protocol.encoding import decode, encode, sha256
from scripnet.protocol.envelopes import CONTACTS, Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import LETTERS, PACKET, SLICE
from scripnet.protocol.messages import Body, Frame, Here, Letter, Message, Request, Slice
from scripnet.protocol.topics import Topics

SHARE = 0.5  # the largest share of the node's time that one member's questions get
BURST = 0.05  # seconds by which a member may run ahead of that
# Each question counts as at least this many seconds, since some event loops' clocks stand still
# within a turn.
LEAST_COST = 0.0001
QUEUED = 4 << 20  # bytes of one member's questions that may wait
LEAST_SIZE = 4096  # bytes that a waiting question counts as, at least

M = TypeVar("M", bound=Message)

FIRST_RETRY = 1.0
LAST_RETRY = 8.0
ROOM = PACKET - 1024  # bytes for the letters in one envelope
UNREAD = 128  # the most unread answers that one call keeps
UNREAD_BYTES = 1 << 20  # and the most bytes of them


@dataclass
class Queue:
    timer: asyncio.TimerHandle
    # They wait encoded, since a decoded letter can take many times its size on the wire.
    letters: deque[bytes] = field(default_factory=deque)
    size: int = 0


class Turns:
    def __init__(self, answer: Callable[[bytes, Letter], None]) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._next: Cache[bytes, float] = Cache(CONTACTS)  # when each member's turn comes
        self._queues: dict[bytes, Queue] = {}
        self._log = QuietLog()

    def take(self, member: bytes, question: Letter) -> None:
        """Answer now or in the member's turn. A full queue drops it, since askers repeat."""
        if (queue := self._queues.get(member)) is None:
            if self._is_due(member):
                self._run(member, question)
                return
            queue = self._queues[member] = Queue(self._wake(member))
        data = encode(question)
        if queue.size + (size := max(len(data), LEAST_SIZE)) > QUEUED:
            self._log.warn("%s asks faster than its share allows; dropping some", member.hex())
            return
        queue.letters.append(data)
        queue.size += size

    def close(self) -> None:
        while self._queues:
            self._queues.popitem()[1].timer.cancel()

    def _is_due(self, member: bytes) -> bool:
        return self._next.get(member, float("-inf")) <= self._loop.time()

    def _run(self, member: bytes, question: Letter) -> None:
        began = self._loop.time()
        self._answer(member, question)
        cost = max(self._loop.time() - began, LEAST_COST)
        self._next[member] = max(self._next.get(member, -BURST), began - BURST) + cost / SHARE

    def _wake(self, member: bytes) -> asyncio.TimerHandle:
        """Schedule the member's turn a little late, so that several questions share a commit."""
        due = self._next.get(member, self._loop.time()) + BURST / 10
        return self._loop.call_at(due, self._drain, member)

    def _drain(self, member: bytes) -> None:
        queue = self._queues[member]
        try:
            while queue.letters and self._is_due(member):
                data = queue.letters.popleft()
                queue.size -= max(len(data), LEAST_SIZE)
                # A record that came without its signature decodes once, but not a second time.
                with suppress(Invalid):
                    self._run(member, decode(data, Letter))
        finally:
            if queue.letters:
                queue.timer = self._wake(member)
            else:
                del self._queues[member]


class Post:
    """Sends this member's letters, and passes those that arrive to a handler or a waiting call."""

    def __init__(
        self,
        keyring: Keyring,
        link: Link,
        database: Database,
        random: Random,
        audience: Audience | None = None,
    ) -> None:
        self.keyring = keyring
        self.network = keyring.network
        self.me = keyring.identity.key
        self.link = link
        self.random = random
        self.loop = asyncio.get_running_loop()
        self.topics = Topics(self.network.id)
        self.changed = Signal()
        self.feed = Feed(database, keyring, audience or Audience())
        self.online = {self.me}  # the witnesses that we have reason to think are up
        self.round_trip = 0.0  # seconds that a question has lately waited for its first answer
        # The latest ticket from each server. A ticket is a random value that the server gives us,
        # and that our requests must quote so that they cannot be replayed: see `sales.py`.
        self.tickets: Cache[bytes, bytes] = Cache(CONTACTS)
        self.calls: dict[bytes, Call] = {}
        # These take the answers to questions that are sent without a `Call`, by ref.
        self.listeners: dict[bytes, Callable[[bytes, Body], None]] = {}
        self.uplink = Uplink(link, self.topics.inbox(self.me), database, random)
        self.dropped = QuietLog()
        self._database = database
        self._handlers: dict[type[Message], Callable[[bytes, bytes, Any], Body | None]] = {}
        self._outbox: dict[bytes, list[Letter]] = {}
        self._batch: int | None = None  # the database batch whose commit will send the outbox
        self._turns = Turns(self._answer)

    def handle(self, kind: type[M], handler: Callable[[bytes, bytes, M], Body | None]) -> None:
        """The handler gets (sender, ref, question) and returns the answer, if it has one yet."""
        self._handlers[kind] = handler

    def call(self, question: Body, to: Iterable[bytes], patience: float = FIRST_RETRY) -> "Call":
        return Call(self, question, to, max(patience, min(2 * self.round_trip, LAST_RETRY / 2)))

    def send(self, to: bytes, ref: bytes, body: Body) -> None:
        if self._batch != self._database.batch:
            self._batch, self._outbox = self._database.batch, {}
            self._database.after_commit(partial(self._flush, self._outbox))
        self._outbox.setdefault(to, []).append(Letter(ref, body))

    def receive(self, packet: bytes) -> None:
        if packet.startswith(MARK):
            self.uplink.heard(packet)
        else:
            self._deliver(*self.keyring.unseal(packet))

    def close(self) -> None:
        """Take no more letters. Those already in the outbox still leave."""
        self._handlers.clear()
        self._turns.close()
        self.uplink.close()

    def mark_online(self, member: bytes) -> None:
        if member not in self.online and member in self.network.witnesses:
            self.online.add(member)
            self.changed.fire()

    def hurry(self, member: bytes | None = None) -> None:
        """Repeat open calls now, without their backoff, because the link or one member is back."""
        for call in self.calls.values():
            if member is None:
                call.hurry()
            elif member in call.waiting:
                call.send_to(member)

    def _deliver(self, sender: bytes, letters: list[Letter]) -> None:
        for letter in letters:
            if type(letter.body) is Here:
                # Keeping a stale ticket costs only a round trip: the server answers a request that
                # quotes one by sending its current ticket.
                self.tickets[sender] = letter.body.ticket
            if type(letter.body) not in self._handlers:
                if call := self.calls.get(letter.ref):
                    self.mark_online(sender)
                    call.answered(sender, letter.body)
                elif listener := self.listeners.get(letter.ref):
                    listener(sender, letter.body)
            elif sender == self.me:
                self._answer(sender, letter)
            else:
                self._turns.take(sender, letter)

    def _answer(self, sender: bytes, question: Letter) -> None:
        try:
            answer = self._handlers[type(question.body)](sender, question.ref, question.body)
        except (Invalid, HomeError) as error:
            self.dropped.warn("dropped a message from %s: %r", sender.hex(), str(error))
            return
        if answer is not None:
            self.send(sender, question.ref, answer)

    def _flush(self, outbox: dict[bytes, list[Letter]], error: HomeError | None) -> None:
        if error:
            return
        for to, letters in outbox.items():
            if to == self.me:
                self.loop.call_soon(self._deliver, to, letters)
                continue
            with suppress(Invalid):  # a pass may name a sealing key that nothing can be sealed to
                for packet in self._packets(to, letters):
                    self.link.publish(self.topics.inbox(to), packet)
        self.link.flush()

    def _packets(self, to: bytes, letters: list[Letter]) -> Iterable[bytes]:
        card = self.keyring.card(to)
        # We cannot encrypt for a member until we have its card, so these letters are dropped and we
        # send a "knock": an empty envelope, which the member takes for a `Hello`. Its answer
        # carries its card, so the letters can be encrypted when they are sent again.
        if card is None:
            yield self.keyring.knock(letters[0].ref)
            return
        batch: list[msgspec.Raw] = []
        size = 0
        for letter in letters:
            data = encode(letter)
            # Large letters go through the upload pacing. Slices and frames have been through it
            # already.
            if len(data) > SLICE and not isinstance(letter.body, Slice | Frame):
                load = QueuedData(len(data), partial(self._post_alone, card, data), hold=True)
                self.uplink.add(to, (sha256(data),), load)
                continue
            if size + len(data) > ROOM or len(batch) == LETTERS:
                yield self._seal(card, batch)
                batch, size = [], 0
            batch.append(msgspec.Raw(data))
            size += len(data)
        if batch:
            yield self._seal(card, batch)

    def _post_alone(self, card: Card, letter: bytes) -> None:
        with suppress(Invalid):
            self.link.publish(self.topics.inbox(card.key), self._seal(card, [msgspec.Raw(letter)]))

    def _seal(self, card: Card, letters: list[msgspec.Raw]) -> bytes:
        return self.keyring.seal(card, self.random.randbytes(12), encode(letters))


class Call:
    """One question to some members, sent again with jittered backoff while the block runs."""

    def __init__(self, post: Post, question: Body, to: Iterable[bytes], patience: float) -> None:
        self.question = question
        self.preface: Body | None = None  # sent before each repeat, with the same ref
        self.postscript: Body | None = None  # sent after each repeat, with the same ref
        self.waiting = list(to)
        self.ref = post.random.randbytes(12)
        self._post = post
        self._first = self._delay = patience
        self._answers: deque[tuple[bytes, Body, int]] = deque()  # each with its sender and size
        self._unread = 0  # the sum of those sizes
        self._arrived = Signal()
        self._timer: asyncio.TimerHandle | None = None
        self._widening: asyncio.TimerHandle | None = None
        # The answer to a request includes the server's working time, so it does not measure the
        # round trip.
        self._asked = None if isinstance(question, Request) else post.loop.time()

    def __enter__(self) -> Self:
        self._post.calls[self.ref] = self
        self.send()
        return self

    def __exit__(self, *_: object) -> None:
        del self._post.calls[self.ref]
        for timer in (self._timer, self._widening):
            if timer:
                timer.cancel()

    def widen_after(self, delay: float, members: Iterable[bytes]) -> None:
        """Ask these too, if the call is still open by then."""

        def widen() -> None:
            for member in members:
                self.waiting.append(member)
                self._post.send(member, self.ref, self.question)

        self._widening = self._post.loop.call_later(delay, widen)

    def send(self) -> None:
        for member in self.waiting:
            self.send_to(member)
        if self._timer:
            self._timer.cancel()
        delay = self._delay * (0.75 + self.ref[0] / 512)  # the ref is random
        self._timer = self._post.loop.call_later(delay, self._retry)

    def send_to(self, member: bytes) -> None:
        for body in (self.preface, self.question, self.postscript):
            if body is not None:
                self._post.send(member, self.ref, body)

    def hurry(self) -> None:
        self._delay = self._first
        self.send()

    def done_with(self, member: bytes) -> None:
        self.waiting.remove(member)

    def answered(self, member: bytes, answer: Body) -> None:
        if member in self.waiting:
            if self._asked is not None and member != self._post.me:
                took, self._asked = self._post.loop.time() - self._asked, None
                if took < 3 * self._first:  # a longer wait means that the member was away
                    self._post.round_trip += (took - self._post.round_trip) / 4
            size = max(len(encode(answer)), UNREAD_BYTES // UNREAD)
            self._answers.append((member, answer, size))
            self._unread += size
            while self._unread > UNREAD_BYTES:
                self._drop_answer()
            self._arrived.fire()

    async def answer(self) -> tuple[bytes, Body]:
        """The next answer from a member that we still wait for."""
        while True:
            while self._answers:
                member, answer, size = self._answers.popleft()
                self._unread -= size
                if member in self.waiting:
                    return member, answer
            await self._arrived.wait()

    def _drop_answer(self) -> None:
        """Drop the oldest answer of the member whose answers take the most room."""
        taken: Counter[bytes] = Counter()
        for member, _, size in self._answers:
            taken[member] += size
        ((loudest, _),) = taken.most_common(1)
        oldest = next(each for each in self._answers if each[0] == loudest)
        self._answers.remove(oldest)
        self._unread -= oldest[2]

    def _retry(self) -> None:
        # One unanswered try may be a lost packet. After two, the witness counts as offline.
        if self._delay > self._first:
            self._post.online.difference_update(m for m in self.waiting if m != self._post.me)
        self._delay = min(2 * self._delay, max(LAST_RETRY, self._first))
        self.send()
