"""Keeps the records of past renewals, and gives them to members who were offline during them.

Such members then depend on neither the broker nor the designer. A witness keeps what it hears of
its own network's renewal. The designer packs the records into pages, and signs an index of those.
In the successor, a witness calls for that index, and then for each page that it lacks: the broker,
the designer or any other witness may answer. So a witness that is new, was away or lost its wallet
ends up with everything.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from itertools import islice

from scripnet.node.discovery.presence import CHARTER_ANSWERS
from scripnet.node.messaging.calls import Post
from scripnet.node.storage.wallet import Archive, Wallet
from scripnet.node.tasks import Signal, Tasks
from scripnet.protocol.archive import ArchiveIndex, Page
from scripnet.protocol.encoding import decode, encode, sha256
from scripnet.protocol.keys import check_signed
from scripnet.protocol.renewal import Settlement, Succession
from scripnet.protocol.topics import Calls, called_for, index_topic, page_topic

LINE_RATE = 16 * 1024  # bytes a second, for each of the queues that `_line` names
REPEAT_RATE = 4 * 1024  # bytes a second, for any one message
LEAST = 512  # bytes that a message counts as

AT_ONCE = 4  # how many pages are called for at once; each takes a subscription
FIRST_CALL = 1.0  # seconds until a call is repeated, doubling while nothing comes
LAST_CALL = 60.0


# Answers calls for archived messages, at a rate that no caller can raise.
#
# A call does not prove who sent it, so callers cannot be given a quota each. Instead a message is
# queued at most once, however often it is called for, and no call is dropped. A flood can therefore
# delay an answer by one pass through the queue, but cannot prevent it.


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
            if post.random.random() * len(post.online) < CHARTER_ANSWERS and (
                packet := self._read(topic)
            ):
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


class ArchiveKeeper:
    def __init__(self, post: Post, wallet: Wallet, tasks: Tasks) -> None:
        self._post = post
        self._network = post.network
        self._archive = Archive(wallet)
        self._answers = Answers(post, tasks, self._read)
        self._calls = Calls(post.network.id)
        self._index_topic = index_topic(post.network.id)
        self._settlements = post.topics.settlement(b"")
        self._is_witness = post.me in post.network.witnesses
        self._answered: set[str] = set()  # the roots of the calls that we listen to
        self._awaited: dict[str, bytes] = {}  # pages' digests, by topic
        self._progress = Signal()
        if self._is_witness:
            post.link.subscribe(self._settlements + "+")
            post.link.subscribe(self._index_topic)
        self._listen()

    @property
    def is_complete(self) -> bool:
        """Whether the archive has an index, and every page that the index lists."""
        return self._index() is not None and not self._missing()

    def call(self) -> None:
        """Call for the index on connecting, since a later edition may have come out meanwhile."""
        if self._is_witness:
            self._post.link.publish(self._calls.archive, b"")

    async def keep_collecting(self) -> None:
        link, pause = self._post.link, FIRST_CALL
        while self._is_witness:
            missing = {page_topic(self._network.id, page): page for page in self._missing()}
            for topic in self._awaited:
                if topic not in missing:
                    link.unsubscribe(topic)
            self._awaited = missing
            for topic, page in missing.items():
                link.subscribe(topic)
                link.publish(self._calls.archive, page)
            if await self._progress.wait_for(pause):
                pause = FIRST_CALL
                continue
            pause = min(2 * pause, LAST_CALL)
            if self._index() is None:
                self.call()

    def receive(self, topic: str, payload: bytes) -> None:
        """Takes any message that the node gets outside its inbox, and ignores unrelated ones."""
        if topic.rpartition("/")[0] + "/" in self._answered:
            for wanted in called_for(topic, payload):
                self._answers.send(wanted)
        elif not self._is_witness:
            return
        elif topic == self._index_topic:
            self._on_index(payload)
        elif topic in self._awaited:
            self._on_page(self._awaited[topic], payload)
        elif topic == self._post.topics.succession:
            self._on_succession(payload)
        elif topic.startswith(self._settlements):
            self._on_settlement(payload)

    def _on_succession(self, payload: bytes) -> None:
        topics, succession = self._post.topics, decode(payload, Succession)
        succession.verify(self._network)
        self._archive.put(topics.succession, encode(succession))
        self._archive.put(topics.charter, encode(self._network.charter))

    def _on_settlement(self, payload: bytes) -> None:
        settlement = decode(payload, Settlement)
        if self._archive.get(topic := self._post.topics.settlement(settlement.member)) is None:
            check_signed(self._network.id, settlement, self._network.charter.designer)
            self._archive.put(topic, encode(settlement))

    def _on_index(self, payload: bytes) -> None:
        index, known = decode(payload, ArchiveIndex), self._index()
        if known is None or index.edition > known.edition:
            check_signed(self._network.id, index, self._network.charter.designer)
            self._archive.put(self._index_topic, encode(index))
            self._archive.keep_pages(set(index.pages))
            self._listen()
            self._progress.fire()

    def _on_page(self, digest: bytes, payload: bytes) -> None:
        if sha256(payload) == digest and not self._archive.has_page(digest):
            self._archive.put_page(digest, decode(payload, Page))
            self._listen()
            self._progress.fire()

    def _listen(self) -> None:
        """Subscribe to the calls of each network for which the archive has answers."""
        topics = {Calls(each).root: ["+"] for each in self._archive.renewed_networks()}
        topics.pop(self._calls.root, None)
        if self._index():
            topics[self._calls.root] = ["archive", "grant"]
        for root, kinds in topics.items():
            self._answered.add(root)
            for kind in kinds:
                self._post.link.subscribe(root + kind)

    def _index(self) -> ArchiveIndex | None:
        row = self._archive.get(self._index_topic)
        return None if row is None else decode(row, ArchiveIndex)

    def _missing(self) -> list[bytes]:
        """The next few pages to call for."""
        pages = index.pages if (index := self._index()) else ()
        return list(islice((page for page in pages if not self._archive.has_page(page)), AT_ONCE))

    def _read(self, topic: str) -> bytes | None:
        if topic.startswith(pages := self._index_topic + "/"):
            return self._archive.page(bytes.fromhex(topic.removeprefix(pages)))
        return self._archive.get(topic)
