"""The designer's side of a renewal: asks members for their accounts, and closes the network.

A member's "account" is all that it knows of the tokens. The accounts may first be gathered as a
"preview", which closes nothing.
"""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from contextlib import asynccontextmanager, closing, suppress
from random import Random
from typing import TypeVar

from scripnet.node.messaging.calls import Post
from scripnet.node.storage.database import Database
from scripnet.node.tasks import all_of, beside
from scripnet.node.transport.link import Link
from scripnet.node.transport.observer import Observer
from scripnet.protocol import renewal
from scripnet.protocol.charter import Card, Network, Pass
from scripnet.protocol.encoding import decode
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.messages import Account, Body, Inquire, Prove, Proven
from scripnet.protocol.topics import Calls, Topics

A = TypeVar("A")

AT_ONCE = 500  # members asked at once; brokers queue only about a thousand answers
SILENCE = 3.0  # seconds with no answer from anyone, after which the silent count as away
GRACE = 0.5  # extra seconds at a closing, for members that were away at the preview
BATCH = 200  # messages between two pauses, when announcing


class Inquiry:
    def __init__(self, post: Post, observer: Observer, timeout: float) -> None:
        self.successor: Network | None = None  # if the broker has shown one
        self._post = post
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._answered = self._loop.time()
        self._packets: Mapping[str, bytes] = {}
        self._observer = observer
        topics = post.topics
        observer.listen([topics.inbox(post.me)], lambda _, sent: post.receive(sent), post.hurry)
        observer.listen([topics.succession], self._on_succession)
        observer.listen([Calls(post.network.id).renewal], self._on_call)

    async def take(
        self, ledger: Ledger, members: Sequence[Pass], awaited: Collection[bytes] | None = None
    ) -> None:
        """Fill the ledger with the members' accounts.

        With `awaited` this also closes the network, and waits longer for the awaited members than
        for the rest.
        """
        signature = None
        if awaited is not None:
            signature = self._post.keyring.identity.signature(renewal.closing(ledger.network))

        async def hear(member: Pass, silence: float) -> None:
            with suppress(TimeoutError, Invalid):
                async with asyncio.timeout(self._timeout):
                    key = self._post.keyring.admit(member).key
                    await self._account(ledger, key, signature, silence)

        at_once = min(AT_ONCE, len(members))
        if awaited is None:
            await all_of((hear(member, SILENCE) for member in members), at_once)
            return
        others = (hear(each, SILENCE) for each in members if each.card.key not in awaited)
        async with beside(all_of(others, at_once)) as hearing:
            present = (hear(each, 3 * SILENCE) for each in members if each.card.key in awaited)
            await all_of(present, at_once)
            await asyncio.wait([hearing], timeout=GRACE)

    async def reaches_new_topics(self, size: int) -> bool:
        """Whether the broker delivers a message of this size under a new network id.

        Its access rules may name only the old id, and it may limit a message's size.
        """
        topic, echoes = Topics(self._post.random.randbytes(32)).charter, list[str]()
        self._observer.listen([topic], lambda heard, _: echoes.append(heard))
        for _ in range(3):
            if await self._observer.ask({topic: bytes(size)}, lambda: echoes, SILENCE):
                return True
        return False

    async def announce(self, packets: Mapping[str, bytes]) -> None:
        """Publish the succession and the settlements, and from now on answer calls for them."""
        self._packets = packets
        for number, (topic, packet) in enumerate(packets.items(), 1):
            self._post.link.publish(topic, packet, retain=True)
            if number % BATCH == 0:
                await asyncio.sleep(0.02)

    def _on_succession(self, topic: str, payload: bytes) -> None:
        self.successor = decode(payload, renewal.Succession).verify(self._post.network)

    def _on_call(self, topic: str, member: bytes) -> None:
        topics = self._post.topics
        if topics.settlement(member) in self._packets:
            for wanted in (topics.settlement(member), topics.succession):
                self._post.link.publish(wanted, self._packets[wanted])

    async def _account(
        self, ledger: Ledger, member: bytes, signature: bytes | None, silence: float
    ) -> None:
        start: int | None = 0
        while start is not None:
            page = await self._ask(member, Inquire(signature, start), Account, silence)
            for entry in page.entries:
                ledger.add(member, entry)
            ledger.add_overlooked(member, page.overlooked)
            if page.more is not None and page.more <= start:
                raise Invalid("its pages do not lead on")
            start = page.more
        for cheat in page.cheats:
            # Ignore a member that accuses itself: a thief who has the member's key could do that to
            # get the member dropped.
            if cheat not in ledger.cheats and cheat != member:
                try:
                    shown = await self._ask(member, Prove(cheat), Proven, silence)
                except TimeoutError:
                    # An earlier release may hold a proof that its cheat padded beyond what a
                    # letter carries. If the member is still there, its account stands without it.
                    await self._ask(member, Inquire(signature, 0), Account, silence)
                    continue
                if (proof := decode(shown.proof, Proof)).offer.server.key != cheat:
                    raise Invalid("its proof is about another member")
                ledger.add_proof(member, proof)
        ledger.complete(member, page.forgetful)

    async def _ask(self, member: bytes, question: Body, kind: type[A], silence: float) -> A:
        """Ask one member a question.

        This times out only once no member at all has answered for `silence` seconds, since our own
        line may just be busy with the others' answers.
        """
        asked = self._loop.time()
        with self._post.call(question, [member]) as call:
            while (left := max(asked, self._answered) + silence - self._loop.time()) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(left):
                        if isinstance(answer := (await call.answer())[1], kind):
                            self._answered = self._loop.time()
                            return answer
        raise TimeoutError


@asynccontextmanager
async def inquiring(
    network: Network, designer: Identity, link: Link, random: Random, timeout: float
) -> AsyncIterator[Inquiry]:
    """The designer gives itself a pass, and speaks as any member does."""
    own = designer.sign(network.id, Pass(Card("designer", designer.key, designer.seal)))
    with closing(Database(sqlite3.connect(":memory:"), "memory")) as nothing:
        post = Post(Keyring(network, designer, own), link, nothing, random)
        inquiry = Inquiry(post, observer := Observer(link), timeout)
        async with observer:
            with closing(post):
                await link.subscribed()
                # Call for the successor, in case there is one that the broker has not retained.
                link.publish(Calls(network.id).renewal, b"")
                yield inquiry
