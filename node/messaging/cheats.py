"""The members with a proof of fraud against them, and the spreading of those proofs."""

import asyncio
from contextlib import suppress

from scripnet.node import events
from scripnet.node.messaging.calls import Post
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import log
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, check_proof
from scripnet.protocol.limits import PROOF
from scripnet.protocol.topics import Subject

# A broker may forget or hide a retained proof, so every member that has the proof is ready to
# publish it again. Each waits a random number of seconds in one of these ranges, and starts its
# wait over when it hears the proof. So usually only one of them publishes it.
SOON = (1.0, 10.0)
LATER = (120.0, 240.0)


class Cheats:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self._post = post
        self._wallet = wallet
        self._timers: dict[bytes, asyncio.TimerHandle] = {}
        self._closed = False
        post.link.subscribe(post.topics.frauds + "+")
        self.calls = Subject(post.network.id, "frauds").seek()
        if post.me in post.network.witnesses:
            post.link.subscribe(self.calls)

    def __contains__(self, member: bytes) -> bool:
        return self._wallet.frauds.get(member) is not None

    def add(self, proof: Proof) -> None:
        """Keep and publish a proof that this node has made."""
        self._keep(proof)
        self._publish(proof.offer.server.key, SOON)

    def receive(self, payload: bytes, topic: str) -> None:
        """Check and keep a published proof. It counts only on the accused member's topic."""
        try:
            # A cheat can pad a true proof against itself, until no envelope has room for it.
            if len(payload) > PROOF:
                raise Invalid("a proof is larger than any that a client makes")
            proof = decode(payload, Proof)
            cheat = proof.offer.server.key
            if topic != self._post.topics.frauds + cheat.hex():
                raise Invalid("a proof is not on its cheat's topic")
            if self._wallet.frauds.get(cheat) != proof:
                check_proof(self._post.network, proof)
                self._keep(proof)
        except Invalid:
            self._repair(topic)
            raise
        self._wait(cheat, LATER)

    def remind(self) -> None:
        for cheat, _ in self._wallet.frauds.items():
            self._publish_soon(cheat)

    def call(self) -> None:
        """Ask the witnesses for their proofs, for a broker that retains no messages."""
        self._post.link.publish(self.calls, self._post.me)

    def close(self) -> None:
        self._closed = True
        for timer in self._timers.values():
            timer.cancel()

    def _repair(self, topic: str) -> None:
        """Publish our proof again soon, as an invalid one may have replaced the retained one."""
        with suppress(ValueError):
            if (cheat := bytes.fromhex(topic.rpartition("/")[2])) in self:
                self._publish_soon(cheat)

    def _publish_soon(self, cheat: bytes) -> None:
        """Publish this proof soon. If it is already due soon, its time does not change."""
        timer = self._timers.get(cheat)
        if not timer or timer.when() > asyncio.get_running_loop().time() + SOON[1]:
            self._wait(cheat, SOON)

    def _keep(self, proof: Proof) -> None:
        cheat = proof.offer.server
        if cheat.key not in self:
            self._wallet.frauds.put(cheat.key, proof)
            self._post.feed.emit(events.Fraud(cheat.key.hex(), peer_name=cheat.name))
            log.warning("%r has provably cheated; no more trade with it", cheat.name)

    def _publish(self, cheat: bytes, then: tuple[float, float]) -> None:
        if proof := self._wallet.frauds.get(cheat):
            self._post.link.publish(self._post.topics.frauds + cheat.hex(), encode(proof), True)
            self._wait(cheat, then)

    def _wait(self, cheat: bytes, span: tuple[float, float]) -> None:
        if self._closed:  # a payment or a reconnection may still end while the node stops
            return
        if timer := self._timers.get(cheat):
            timer.cancel()
        delay = self._post.random.uniform(*span)
        self._timers[cheat] = asyncio.get_running_loop().call_later(
            delay, self._publish, cheat, LATER
        )
