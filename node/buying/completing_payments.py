"""Completes each payment once its transfer is signed, despite timeouts and restarts."""

import asyncio

from msgspec.structs import replace

from scripnet.node.asyncio_helpers import Tasks
from scripnet.node.buying.getting_result_key import hand_over, redeem
from scripnet.node.buying.vote_gathering import certify, find_receipt
from scripnet.node.errors import HomeError
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.messaging.proven_cheats import Cheats
from scripnet.node.storage.sqlite_batched_commits import DISK_RETRY
from scripnet.node.storage.wallet import PAST, Purchase, Wallet
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.messages import Claim, Payment
from scripnet.protocol.server_fraud_proofs import Proof
from scripnet.protocol.tokens import Token, Transfer


class Payments:
    def __init__(self, post: Post, wallet: Wallet, tasks: Tasks, cheats: Cheats) -> None:
        self._post = post
        self._wallet = wallet
        self._tasks = tasks
        self._cheats = cheats
        self._running: dict[bytes, asyncio.Task[Purchase | None]] = {}
        self._unvoted: dict[bytes, int] = {}  # the serial of each purchase that still lacks votes

    def resume(self) -> None:
        """Take up the unfinished purchases in the wallet.

        An earlier release may have stored several transfers of one token that it found at the
        witnesses. Only the most advanced is kept.
        """
        serials = set()
        for purchase in sorted(self._wallet.purchases.rows.values(), key=_progress, reverse=True):
            if purchase.offer is None:
                if purchase.token.serial in serials:
                    self._drop(purchase)
                    continue
                serials.add(purchase.token.serial)
            if not purchase.finished:
                self.follow(purchase)

    async def resume_after_rollbacks(self) -> None:
        """A failed commit can make a purchase unfinished again after its task has ended."""
        while True:
            await self._wallet.rolled_back.wait()
            await asyncio.sleep(DISK_RETRY)
            self.resume()

    def begin(self, purchase: Purchase) -> None:
        """The point of no return. No other transfer is ever signed for this token and hop."""
        self._wallet.give_up(purchase.token.serial, purchase.token.hop)
        self._wallet.purchases.put(purchase.id, purchase)
        self.follow(purchase)

    def follow(self, purchase: Purchase) -> asyncio.Task[Purchase | None]:
        """The task that finishes a purchase. It gives None if the wallet has no such purchase."""
        key = purchase.id
        if key not in self._running:
            if purchase.paid is None and purchase.offer and not self._wallet.earlier(purchase):
                self._unvoted[key] = purchase.token.serial
            self._running[key] = self._tasks.spawn(self._finish(key))
        return self._running[key]

    def awaits_votes(self, serial: int) -> bool:
        """Whether a payment of ours with this token still lacks its votes.

        If the token comes back meanwhile it is not spent again, because the witnesses would replace
        the receipt that we may still need.
        """
        return serial in self._unvoted.values()

    def incoming(self) -> bool:
        """Whether a transfer to us, found at the witnesses, is still on its way."""
        return any(p.transfer.owner == self._post.me for _, p in self._wallet.purchases.items())

    def learn(self, token: Token, voted: Transfer | None) -> None:
        """Update the wallet from what a witness showed, which the caller has verified."""
        me = self._post.me
        if voted is not None and me in (voted.payer, voted.owner):
            if self._wallet.last_hop(token.serial) < voted.hop:
                self._adopt(Purchase(token, voted))
        elif token.owner == me:
            self._wallet.accept(token)
        elif token.serial in self._wallet.tokens:
            self._wallet.give_up(token.serial, token.hop - 1)
        self._post.changed.fire()

    async def _finish(self, key: bytes) -> Purchase | None:
        try:
            while (purchase := self._wallet.purchases.get(key)) and not purchase.finished:
                try:
                    await self._advance(key, purchase)
                except HomeError:
                    await asyncio.sleep(DISK_RETRY)
            return purchase
        finally:
            if self._running.get(key) is asyncio.current_task():  # else it was dropped
                del self._running[key]
            self._unvoted.pop(key, None)
            self._post.changed.fire()

    async def _advance(self, key: bytes, purchase: Purchase) -> None:
        """Take one step. The wallet is read again before each, so a failed commit is redone."""
        purchases = self._wallet.purchases
        # Wait for the commit first: a call retries, so it would send the transfer even if saving it
        # had failed.
        if error := await self._wallet.database.committed():
            raise error
        if purchase.offer and (earlier := self._wallet.earlier(purchase)):
            token = purchase.paid or Token(purchase.transfer, ())
            await self._redeem(purchase, Claim(earlier[0], token, purchase.offer, earlier[1]))
        elif purchase.paid is None:
            await self._gather_votes(key, purchase)
            # Save the votes before the server sees them. It may spend the token at once, and they
            # are our proof of payment.
            if error := await self._wallet.database.committed():
                raise error
            self._unvoted.pop(key, None)
            self._post.changed.fire()
        elif purchase.offer is None:
            await hand_over(self._post, purchase.paid)
            purchases.delete(key)
        else:
            await self._redeem(purchase, Payment(purchase.paid, purchase.offer))

    async def _redeem(self, purchase: Purchase, question: Payment | Claim) -> None:
        purchases, network = self._wallet.purchases, self._post.network
        if isinstance(question, Claim):
            network = Network(
                decode(self._wallet.meta.get(PAST + question.network) or b"", Charter)
            )
        if isinstance(outcome := await redeem(self._post, network, question), Proof):
            # A proof from an earlier network would convince nobody in this one.
            if network is self._post.network:
                self._cheats.add(outcome)
            purchases.put(purchase.id, replace(purchase, failure="fraud"))
        else:
            purchases.put(purchase.id, replace(purchase, secret=outcome), lazy=True)

    async def _gather_votes(self, key: bytes, purchase: Purchase) -> None:
        purchases, transfer = self._wallet.purchases, purchase.transfer
        token = await certify(self._post, purchase.token, transfer)
        if token.hop > transfer.hop and purchase.offer:
            token = await find_receipt(self._post, purchase.token, transfer) or token
        if token.transfer == transfer:
            purchases.put(key, replace(purchase, paid=token))
            self._wallet.note_paid(token)
            return
        if purchase.offer:
            purchases.put(key, replace(purchase, failure="spent"))
        else:
            purchases.delete(key)
        if token.hop == transfer.hop:  # another copy of the payer's home signed first
            self._adopt(Purchase(purchase.token, token.transfer, paid=token))

    def _adopt(self, found: Purchase) -> None:
        """Take on a transfer that was found at the witnesses, unless a later one is known.

        Only one is kept for each token, since a payer can sign any number. If a rival transfer won,
        gathering votes for this one finds it.
        """
        purchases = self._wallet.purchases
        if purchases.get(found.id) is not None:
            return
        serial = found.token.serial
        known = [p for p in purchases.rows.values() if not p.offer and p.token.serial == serial]
        if all(_progress(purchase) < _progress(found) for purchase in known):
            for purchase in known:
                self._drop(purchase)
            self.begin(found)

    def _drop(self, found: Purchase) -> None:
        self._wallet.purchases.delete(found.id)
        if task := self._running.pop(found.id, None):
            task.cancel()


def _progress(purchase: Purchase) -> tuple[int, bool]:
    return purchase.transfer.hop, purchase.paid is not None
