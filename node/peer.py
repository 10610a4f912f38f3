"""The parts of a node, wired together. Link, wallet and randomness are passed in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from scripnet.node.buying.client import Client
from scripnet.node.buying.orders import Orders
from scripnet.node.buying.payments import Payments
from scripnet.node.buying.providers import Providers
from scripnet.node.buying.shopping import Shopper
from scripnet.node.buying.token_keeper import TokenKeeper
from scripnet.node.carrying.carriers import Carriers
from scripnet.node.carrying.pickups import Pickups
from scripnet.node.errors import HomeError
from scripnet.node.finding.beacon import Beacon
from scripnet.node.finding.census import Census
from scripnet.node.finding.charters import Herald
from scripnet.node.finding.directory import Directory
from scripnet.node.finding.lookout import Lookout
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.messaging.feed import Audience
from scripnet.node.messaging.post import Post
from scripnet.node.messaging.streams import Streams
from scripnet.node.renewing.accounts import Accounts
from scripnet.node.renewing.archivist import Archivist
from scripnet.node.renewing.heir import Heir
from scripnet.node.serving.handlers import Handler
from scripnet.node.serving.paid import PaidCallbacks
from scripnet.node.serving.server import Server
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import Tasks
from scripnet.node.transport.link import Link
from scripnet.node.witnessing.recovery import Recovery
from scripnet.node.witnessing.trustee import Trustee
from scripnet.node.witnessing.witness import Witness
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import PACKET
from scripnet.protocol.messages import Body, Payment
from scripnet.protocol.sealing import Keyring


@dataclass(frozen=True)
class Lasting:
    """What a running node keeps when it replaces its Peer."""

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
        lasting: Lasting | None = None,
    ) -> None:
        lasting = lasting or Lasting()
        self.counts = lasting.audience.counts
        self.wallet = wallet
        self.link = link
        self._services = services
        self.tasks = Tasks()
        self.post = Post(keyring, link, wallet.database, random, lasting.audience)
        self._inbox = self.post.topics.inbox(self.post.me)
        self._stopped = False
        self.on_connect: Callable[[], None] = lambda: None
        self._hearers: dict[str, Callable[[str, bytes], None]] = {}
        link.subscribe(self._inbox)
        self.beacon = Beacon(self.post, services)
        self.directory = Directory(self.post, self.beacon, self.tasks)
        self.lookout = Lookout(self.post, self.directory, wallet)
        self._hearers[self.beacon.topic] = self.beacon.on_own_topic
        self.cheats = Cheats(self.post, wallet)
        self._hearers[self.cheats.calls] = lambda *_: self.cheats.remind()
        self.payments = Payments(self.post, wallet, self.tasks, self.cheats)
        self.keeper = TokenKeeper(self.post, wallet, self.tasks, self.payments)
        self.recovery = Recovery(self.post, self.keeper, self.payments, self.tasks)
        streams = Streams(self.post)
        self.census = Census(self.post, self.beacon, self.directory)
        self.providers = Providers(self.post, self.directory, self.cheats, lasting.distrusted)
        self.carriers = Carriers(self.post, streams)
        self.shopper = Shopper(
            self.post,
            self.directory,
            streams,
            self.carriers,
            self.cheats,
            self.census,
            self.providers,
        )
        self.client = Client(self.post, self.keeper, self.payments, self.shopper, self.cheats)
        self.orders = Orders(self.post, self.client, lasting.distrusted)
        self.server = Server(
            self.post,
            self.keeper,
            self.tasks,
            streams,
            self.cheats,
            services,
            lasting.pickups,
            lasting.callbacks,
        )
        self.witness = Witness(self.post, wallet, self.recovery)
        self.witness.on_vote = self.server.introduce
        self.trustee = Trustee(self.post, wallet, self.tasks, self.witness)
        if self.post.me in keyring.network.witnesses:
            herald = Herald(keyring.network, link, random)
            self.listen(herald.topic, herald.answer)
        self.accounts = Accounts(self.post, wallet)
        self.archivist = Archivist(self.post, wallet, self.tasks)
        self.heir = Heir(self.post, wallet)
        self.heir.on_claim = self.server.note_payment
        self.listen(self.post.topics.succession, self.heir.on_succession)
        self.listen(self.post.topics.settlement(self.post.me), self.heir.on_settlement)
        self.post.handle(Payment, self._on_payment)
        link.on_message = self._on_message
        link.on_connect = self._on_connect

    async def start(self) -> None:
        await self.link.open(self.beacon.will)
        self.recovery.resume()
        self.payments.resume()
        self.tasks.spawn(self.payments.resume_after_rollbacks())
        self.trustee.resume()
        self.tasks.spawn(self.heir.keep_calling())
        self.tasks.spawn(self.archivist.keep_collecting())
        self.tasks.spawn(self.lookout.keep_looking())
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
            self.beacon.leave()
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
            self.beacon.announce_soon()

    def listen(self, topic: str, hearer: Callable[[str, bytes], None]) -> None:
        """Pass on what is published on one topic, which has no wildcard."""
        self._hearers[topic] = hearer
        self.link.subscribe(topic)

    def _on_connect(self) -> None:
        self.post.uplink.reconnected()
        if self._stopped:
            return
        self.on_connect()
        self.heir.call()
        self.archivist.call()
        self.beacon.announce()
        self.tasks.spawn(self.directory.greet_witnesses(unretained=self.cheats.call))
        self.cheats.remind()
        self.post.hurry()

    def _on_payment(self, sender: bytes, ref: bytes, payment: Payment) -> Body:
        role = self.server if payment.token.owner == self.post.me else self.trustee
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
            self.archivist.receive(topic, payload)
            if hearer := self._hearers.get(topic):
                hearer(topic, payload)
            elif topic.startswith(self.post.topics.presences):
                self.directory.on_presence(topic, payload)
            elif topic.startswith((self.post.topics.news, self.post.topics.answers)):
                self.directory.on_answer(topic, payload)
            elif topic.startswith(self.post.topics.seeks):
                self.beacon.on_seek(topic, payload)
            elif topic.startswith(self.post.topics.frauds):
                self.cheats.receive(payload, topic)
        except (Invalid, HomeError) as error:
            self.post.dropped.warn("dropped a message: %r", str(error))
