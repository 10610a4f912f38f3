"""Tracks who is online from members' presences, for a program that runs no node."""

import asyncio
import heapq
import os
import time
from math import inf
from typing import NamedTuple

from scripnet.node.errors import Unreachable
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import Link, MqttLink
from scripnet.node.transport.observer import Observer, Subscriber
from scripnet.protocol.cache import Cache
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.limits import PACKET
from scripnet.protocol.messages import Presence
from scripnet.protocol.names import is_harmful
from scripnet.protocol.topics import Subject, Topics

FOLLOWED = 50_000  # members online; further ones are not counted
LISTED = 200  # members named in the page and in the metrics
SERVICES = 4  # the most services that are kept for each member
ANSWER = 2.0  # seconds after the first call, from which a silent witness counts as away
AGAIN = 60.0  # seconds between calls: a call, or an answer, may be lost


class SeenMember(NamedTuple):
    name: str
    id: str
    witness: bool
    services: tuple[str, ...]
    more_services: int


class OnlineMembers(NamedTuple):
    members: int
    witnesses: int
    listed: list[SeenMember]
    full: bool  # the limit on members followed was reached, so there may be more


class PresenceObserver:
    """Follows presences. It also calls the members, since a broker may retain nothing."""

    def __init__(self, network: Network, link: Link, witnesses_only: bool = False) -> None:
        self.ignored = 0
        self.last_online: dict[bytes, float] = {}  # Unix times, for those seen online and then not
        self._network = network
        self._link = link
        self._topics = Topics(network.id)
        self._seeker = os.urandom(32)  # only an address for answers
        self._answers = self._topics.found(self._seeker)
        self._online: dict[bytes, SeenMember] = {}
        self._left: Cache[bytes, str] = Cache(FOLLOWED)  # their names
        self._due, self._known = -inf, inf
        # Whether the lists have been cleared for the connection that is being made.
        self._forgotten = False
        presences = self._topics.presences + ("witness/+" if witnesses_only else "+/+")
        self.topics = presences, self._answers
        self._sought = [Subject(network.id, "members")]
        if witnesses_only:
            self._sought = [Subject(network.id, "name", c.name) for c in network.charter.witnesses]

    def listen(self, observer: Observer) -> Subscriber:
        return observer.listen(self.topics, self.receive, self.restart, self.call)

    def restart(self) -> None:
        """Start afresh on connecting, since no will tells of those who left during an outage."""
        self._forget()
        self._forgotten = False
        self._due, self._known = -inf, inf

    def call(self, now: float) -> None:
        """Call the members, if a call is due and there is room to list those who would answer."""
        if self._link.connected and now >= self._due and len(self._online) < FOLLOWED:
            self._due, self._known = now + AGAIN, min(self._known, now + ANSWER)
            for subject in self._sought:
                self._link.publish(subject.seek(), self._seeker)

    def receive(self, topic: str, payload: bytes) -> None:
        # Retained presences can arrive while the link is still connecting, before `restart` is
        # called. So the lists are cleared now, and `restart` then keeps what has arrived since.
        if not self._link.connected:
            self._forget()
        try:
            if payload:  # an empty one only clears what the broker retains
                self._add(topic, decode(payload[: PACKET + 1], Presence))
        except Invalid:
            self.ignored += 1

    def read(self) -> OnlineMembers:
        """Who is online now. Without a broker, nobody is known to be."""
        online = self._online if self._link.connected else {}
        witnesses = sum(key in online for key in self._network.witnesses)
        listed = heapq.nsmallest(LISTED, online.values())
        return OnlineMembers(len(online), witnesses, listed, len(online) >= FOLLOWED)

    def witnesses(self, now: float) -> set[bytes] | None:
        """The witnesses online. None without a broker, and until all have had time to answer."""
        online = {key for key in self._network.witnesses if key in self._online}
        known = now >= self._known or len(online) == len(self._network.witnesses)
        return online if known and self._link.connected else None

    def is_online(self, key: bytes, now: float) -> bool | None:
        """None without a broker, and for a silent member until all have had time to answer."""
        if not self._link.connected:
            return None
        if self.has_seen(key):
            return key in self._online
        return False if now >= self._known and len(self._online) < FOLLOWED else None

    def has_seen(self, key: bytes) -> bool:
        return key in self._online or key in self._left

    def names(self) -> dict[bytes, str]:
        """By key, the members that have shown a presence, online or not."""
        return dict(self._left.items()) | {key: it.name for key, it in self._online.items()}

    def watched(self, now: float) -> float:
        """For how many seconds the members have been followed without a break."""
        return max(0.0, now - self._known + ANSWER)

    def _forget(self) -> None:
        if not self._forgotten:
            self.last_online.update(dict.fromkeys(self._online, time.time()))
            self._online.clear()
            self._left.clear()
            self._forgotten = True

    def _add(self, topic: str, presence: Presence) -> None:
        card, services = presence.member.card, presence.offered
        witness = card.key in self._network.witnesses
        if topic == self._answers:
            # An answer may be a replay, which its member cannot see and so cannot correct. So it
            # counts only for a member of which nothing else is known.
            if card.key in self._online or card.key in self._left or not presence.online:
                return
        elif topic != self._topics.presence(card.key, witness):
            raise Invalid("a presence is not on its member's topic")
        self._network.check_pass(presence.member)
        check_signed(self._network.id, presence, card.key)
        if not presence.online:
            if self._online.pop(card.key, None):
                self.last_online[card.key] = time.time()
            self._left[card.key] = _printable(card.name)
        elif card.key in self._online or len(self._online) < FOLLOWED:
            kept = tuple(map(_printable, services[:SERVICES]))
            self._online[card.key] = SeenMember(
                _printable(card.name), card.key.hex(), witness, kept, len(services) - len(kept)
            )


def _printable(text: str) -> str:
    return "".join("\ufffd" if is_harmful(character) else character for character in text)


async def online_witnesses(network: Network, broker: Urls) -> set[bytes]:
    observer, now = Observer(MqttLink(broker)), asyncio.get_running_loop().time
    presences = PresenceObserver(network, observer.link, witnesses_only=True)
    presences.listen(observer)
    async with observer:
        while observer.link.connected:
            if (online := presences.witnesses(now())) is not None:
                return online
            await observer.until(lambda: presences.witnesses(now()) is not None, ANSWER / 10)
    raise Unreachable("lost the broker while asking it for the witnesses; try again")
