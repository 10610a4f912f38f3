"""Wires the parts of a node together. The link, the wallet and randomness are passed in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from scripnet.node.carriers.carriers import Carriers
from scripnet.node.carriers.delivery import Pickups
from scripnet.node.client.client import Client, Orders
from scripnet.node.client.offers import OfferSeeker
from scripnet.node.client.payments import Payments
from scripnet.node.client.providers import Providers
from scripnet.node.client.tokens import TokenKeeper
from scripnet.node.discovery.buckets import Buckets
from scripnet.node.discovery.directory import Directory
from scripnet.node.discovery.members import MemberLister
from scripnet.node.discovery.presence import CharterResponder, PresenceAnnouncer
from scripnet.node.discovery.quorum import WitnessMonitor
from scripnet.node.errors import HomeError
from scripnet.node.messaging.calls import Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.messaging.feed import Audience
from scripnet.node.messaging.streams import Streams
from scripnet.node.renewal.accounts import AccountWriter
from scripnet.node.renewal.archive import ArchiveKeeper
from scripnet.node.renewal.successor import Claims, SuccessorWatch
from scripnet.node.server.handlers import Handler, PaidCallbacks
from scripnet.node.server.server import Server
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import Tasks
from scripnet.node.transport.link import Link
from scripnet.node.witness.recovery import Recovery
from scripnet.node.witness.witness import EscrowHolder, Witness
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import PACKET
from scripnet.protocol.messages import Body, Payment


@dataclass(frozen=True)
class NodeState:
    """What a running node keeps when a renewal makes it replace its `Peer`."""

    audience: Audience = field(default_factory=Audience)
    distrusted: set[bytes] = field(default_factory=set)  # providers that failed a check
    pickups: Pickups = field(default_factory=Pickups)
    callbacks: PaidCallbacks = field(default_factory=PaidCallbacks)


class Peer:
    def __init__(
        self,
        keyring: Keyring,
        wallet: Wallet,
        link: Link,
        random: Random,
        services: dict[str, Handler],
        node_state: NodeState | None = None,
    ) -> None:
        node_state = node_state or NodeState()
        self.counts = node_state.audience.counts
        self.wallet = wallet
        self.link = link
        self._services = services
        self.tasks = Tasks()
        self.post = Post(keyring, link, wallet.database, random, node_state.audience)
        self._inbox = self.post.topics.inbox(self.post.me)
        self._stopped = False
        self.on_connect: Callable[[], None] = lambda: None
        self._topic_handlers: dict[str, Callable[[str, bytes], None]] = {}
        link.subscribe(self._inbox)
        self.announcer = PresenceAnnouncer(self.post, services)
        self.directory = Directory(self.post, self.announcer, self.tasks)
        self.buckets = Buckets(self.post, self.announcer, self.tasks)
        link.make_room = self.buckets.make_room
        self.witness_monitor = WitnessMonitor(self.post, self.directory, wallet)
        self._topic_handlers[self.announcer.topic] = self.announcer.on_own_topic
        self.cheats = Cheats(self.post, wallet)
        self._topic_handlers[self.cheats.calls] = lambda *_: self.cheats.remind()
        self.payments = Payments(self.post, wallet, self.tasks, self.cheats)
        self.keeper = TokenKeeper(self.post, wallet, self.tasks, self.payments)
        self.recovery = Recovery(self.post, self.keeper, self.payments, self.tasks)
        streams = Streams(self.post)
        self.member_lister = MemberLister(self.post, self.announcer, self.directory)
        self.providers = Providers(self.post, self.directory, self.cheats, node_state.distrusted)
        self.carriers = Carriers(self.post, streams)
        self.offer_seeker = OfferSeeker(
            self.post,
            self.directory,
            streams,
            self.carriers,
            self.cheats,
            self.member_lister,
            self.providers,
        )
        self.client = Client(self.post, self.keeper, self.payments, self.offer_seeker, self.cheats)
        self.orders = Orders(self.post, self.client, node_state.distrusted)
        self.server = Server(
            self.post,
            self.keeper,
            self.tasks,
            streams,
            self.cheats,
            services,
            node_state.pickups,
            node_state.callbacks,
        )
        self.client.on_pay = lambda server: self.server.exchanges.note_got(server)
        self.witness = Witness(self.post, wallet, self.recovery)
        self.witness.on_vote = self.server.introduce
        self.escrow_holder = EscrowHolder(self.post, wallet, self.tasks, self.witness)
        if self.post.me in keyring.network.witnesses:
            charter_responder = CharterResponder(keyring.network, link, random)
            self.listen(charter_responder.topic, charter_responder.answer)
        self.accounts = AccountWriter(self.post, wallet)
        self.archive_keeper = ArchiveKeeper(self.post, wallet, self.tasks)
        self.successor_watch = SuccessorWatch(self.post, wallet)
        self.claims = Claims(self.post, wallet, self.listen)
        self.claims.on_claim = self.server.note_claim
        self.listen(self.post.topics.succession, self.successor_watch.on_succession)
        self.listen(self.post.topics.settlement(self.post.me), self.successor_watch.on_settlement)
        self.post.handle(Payment, self._on_payment)
        link.on_message = self._on_message
        link.on_connect = self._on_connect

    async def start(self) -> None:
        await self.link.open(self.announcer.will)
        self.recovery.resume()
        self.payments.resume()
        self.tasks.spawn(self.payments.resume_after_rollbacks())
        self.escrow_holder.resume()
        self.tasks.spawn(self.successor_watch.keep_calling())
        self.tasks.spawn(self.archive_keeper.keep_collecting())
        self.tasks.spawn(self.witness_monitor.keep_looking())
        self.keeper.check_all()

    async def stop(self) -> None:
        self._stopped = True
        self.post.close()
        self.server.close()
        self.cheats.close()
        try:
            await self.client.clocks.close()
            await self.tasks.close()
            self.wallet.database.commit()
            self.directory.close()
            self.announcer.leave()
        finally:
            await self.link.close()

    def offer_service(self, name: str, handler: Handler | None) -> None:
        """Start selling a service, or with None stop."""
        known = name in self._services
        if handler is None:
            self._services.pop(name, None)
        else:
            self._services[name] = handler
        if known != (handler is not None):
            self.announcer.announce_soon()

    def listen(self, topic: str, handler: Callable[[str, bytes], None]) -> None:
        """Pass on what is published on one topic, which has no wildcard."""
        self._topic_handlers[topic] = handler
        self.link.subscribe(topic)

    def _on_connect(self) -> None:
        self.post.uplink.reconnected()
        if self._stopped:
            return
        self.on_connect()
        self.successor_watch.call()
        self.archive_keeper.call()
        self.announcer.announce()
        self.tasks.spawn(self.directory.greet_witnesses(unretained=self.cheats.call))
        self.cheats.remind()
        self.post.hurry()

    def _on_payment(self, sender: bytes, ref: bytes, payment: Payment) -> Body | None:
        role = self.server if payment.token.owner == self.post.me else self.escrow_holder
        return role.on_payment(sender, ref, payment)

    def _on_message(self, topic: str, payload: bytes) -> None:
        if self._stopped:
            return
        try:
            if len(payload) > PACKET:
                raise Invalid("oversized packet")
            if topic == self._inbox:
                self.post.receive(payload)
                return
            self.archive_keeper.receive(topic, payload)
            if handler := self._topic_handlers.get(topic):
                handler(topic, payload)
            elif topic.startswith(self.post.topics.presences):
                self.directory.on_presence(topic, payload)
            elif topic.startswith((self.post.topics.news, self.post.topics.answers)):
                self.directory.on_answer(topic, payload)
            elif topic.startswith(self.post.topics.buckets):
                self.buckets.on_call(topic, payload)
            elif topic.startswith(self.post.topics.seeks):
                self.announcer.on_seek(topic, payload)
            elif topic.startswith(self.post.topics.frauds):
                self.cheats.receive(payload, topic)
        except (Invalid, HomeError) as error:
            self.post.dropped.warn("dropped a message: %r", str(error))
