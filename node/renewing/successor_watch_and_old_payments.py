"""Watches for the network's successor, and honours payments made in earlier networks."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.storage.wallet import OVERLOOKED, PAST, Wallet
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import decode, digest, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Claim, Secret
from scripnet.protocol.offers import secret_for
from scripnet.protocol.renewal import Overlooked, Settlement, Succession
from scripnet.protocol.resend_request_topics import Calls
from scripnet.protocol.tokens import check_token

CALL = 2.0  # seconds between calls for the successor, once there is known to be one
IDLE_CALL = 60.0


class Inheritance(NamedTuple):
    """What a renewal gives this member."""

    settlement: Settlement
    grant: Grant | None  # None if this key is no member of the successor


class SuccessorWatch:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self.inheritance: Inheritance | None = None
        self._post = post
        self._wallet = wallet
        self._successor: Network | None = None
        self._settlement: Settlement | None = None
        self._news = asyncio.Event()
        # Called with the digest of an offer whose payment has been claimed.
        self.on_claim: Callable[[bytes], None] = lambda offer: None
        post.handle(Claim, self._on_claim)

    @property
    def is_due(self) -> bool:
        """Whether there is a successor, even if this member's part of it has yet to come."""
        return bool(self._successor or self._settlement)

    async def wait(self) -> Inheritance:
        while self.inheritance is None:
            self._news.clear()
            await self._news.wait()
        return self.inheritance

    def call(self) -> None:
        """Ask the witnesses and the designer for the successor, in case the broker lacks it."""
        self._post.link.publish(Calls(self._post.network.id).renewal, self._post.me)

    async def keep_calling(self) -> None:
        """Call often at first, since a node cannot know whether it has missed a renewal."""
        pause = CALL
        while self.inheritance is None:
            if self.is_due or self._wallet.closed:
                await asyncio.sleep(CALL)
                self.call()
            elif not await self._wallet.closing.wait_for(pause):
                self.call()
                pause = min(2 * pause, IDLE_CALL)

    def on_succession(self, topic: str, payload: bytes) -> None:
        if self._successor is None:
            self._successor = decode(payload, Succession).verify(self._post.network)
            self._inherit()

    def on_settlement(self, topic: str, payload: bytes) -> None:
        if self._settlement is None:
            settlement, network = decode(payload, Settlement), self._post.network
            check_signed(network.id, settlement, network.charter.designer)
            if settlement.member != self._post.me:
                raise Invalid("the settlement is another member's")
            self._settlement = settlement
            self._inherit()

    def _inherit(self) -> None:
        successor, settlement, grant = self._successor, self._settlement, None
        if successor and settlement:
            if allotment := settlement.allotment:
                tokens = allotment.tokens(successor)
                grant = Grant(successor.charter, allotment.member, tokens, settlement.witness_only)
                grant.verify()
            self.inheritance = Inheritance(settlement, grant)
            self._news.set()
        # Either message shows that this network has ended, so stop trading and voting in it.
        if not self._wallet.closed:
            self._wallet.close(b"")

    def _on_claim(self, sender: bytes, ref: bytes, claim: Claim) -> Secret | None:
        """Release the secret of an offer that was paid for in an earlier network.

        As in `Server.on_payment`, we need not check that we signed the offer: the secret is derived
        from the offer's salt, so even with a forged offer one token buys only one secret.
        """
        token, transfer, me = claim.token, claim.token.transfer, self._post.me
        if (row := self._wallet.meta.get(PAST + claim.network)) is None:
            raise Invalid("the claim is from a network that this member was not in")
        if (transfer.payer, transfer.owner, transfer.offer) != (sender, me, digest(claim.offer)):
            raise Invalid("the payment is for another offer")
        network = Network(decode(row, Charter))
        check_signed(network.id, claim.settlement, network.charter.designer)
        if digest(transfer) not in claim.settlement.paid:
            check_token(network, token)
            # This token has to be shown to the designer at the next renewal. If the current network
            # is closed, we may have given our final account already, and then could not show it.
            # The client can claim again in the successor.
            if self._wallet.closed:
                return None
            place = OVERLOOKED + network.id + token.serial.to_bytes(8)
            kept = self._wallet.meta.get(place)
            if kept is None or decode(kept, Overlooked).token.hop < token.hop:
                self._wallet.meta.put(place, encode(Overlooked(network.id, token)))
        self.on_claim(transfer.offer)
        return Secret(secret_for(self._post.keyring.identity, network.id, sender, claim.offer.salt))
