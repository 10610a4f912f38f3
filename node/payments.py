"""Carries each signed transfer to its end, whatever times out and however often we restart."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from scripnet.node.ballots import certify
from scripnet.node.errors import HomeError
from scripnet.node.post import Post
from scripnet.node.tasks import Tasks
from scripnet.node.wallet import Purchase, Wallet
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Payment, Secret, Standing, Stored
from scripnet.protocol.offers import Offer, lock_of
from scripnet.protocol.tokens import Token, check_token, check_transfer

DISK_RETRY = 1.0


class Payments:
    def __init__(self, post: Post, wallet: Wallet, tasks: Tasks) -> None:
        self._post = post
        self._wallet = wallet
        self._tasks = tasks
        self._running: dict[bytes, asyncio.Task[Purchase | None]] = {}
        self._unvoted: dict[bytes, int] = {}  # purchase: serial

    def resume(self) -> None:
        for _, purchase in self._wallet.purchases.items():
            if not purchase.finished:
                self.follow(purchase)

    def begin(self, purchase: Purchase) -> None:
        """The point of no return. No other transfer is ever signed for this token and hop."""
        self._wallet.give_up(purchase.token.serial, purchase.token.hop)
        self._wallet.purchases.put(purchase.id, purchase)
        self.follow(purchase)

    def follow(self, purchase: Purchase) -> asyncio.Task[Purchase | None]:
        """The task that finishes a purchase. It gives None if the wallet has no such purchase."""
        key = purchase.id
        if key not in self._running:
            if purchase.paid is None:
                self._unvoted[key] = purchase.token.serial
            self._running[key] = self._tasks.spawn(self._finish(key))
        return self._running[key]

    def awaits_votes(self, serial: int) -> bool:
        return serial in self._unvoted.values()

    def learn(self, news: Standing) -> None:
        """Bring the wallet up to date with what a witness showed, after checking it."""
        token, voted, me = news.token, news.voted, self._post.me
        if token is None:
            return
        check_token(self._post.network, token)
        if voted is not None and me in (voted.payer, voted.owner):
            check_transfer(self._post.network, token, voted)
            ours = voted.hop if voted.owner == me else token.hop
            purchase = Purchase(token, voted)
            known = self._wallet.last_hop(token.serial)
            if known < voted.hop and ours >= known and not self._wallet.purchases.get(purchase.id):
                self.begin(purchase)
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
            del self._running[key]
            self._unvoted.pop(key, None)
            self._post.changed.fire()

    async def _advance(self, key: bytes, purchase: Purchase) -> None:
        """One step. Each reads the wallet afresh, so a commit that failed is simply done again."""
        purchases = self._wallet.purchases
        if purchase.paid is None:
            token = await certify(self._post, purchase.token, purchase.transfer, self._on_rival)
            if token.transfer == purchase.transfer:
                purchases.put(key, replace(purchase, paid=token))
            elif purchase.offer is None:
                purchases.delete(key)
            else:
                purchases.put(key, replace(purchase, failure="spent"))
            if error := await self._wallet.store.committed():
                raise error
            self._unvoted.pop(key, None)
        elif purchase.offer is None:
            await hand_over(self._post, purchase.paid)
            purchases.delete(key)
        else:
            secret = await self._redeem(purchase.paid, purchase.offer)
            purchases.put(key, replace(purchase, secret=secret), lazy=True)

    async def _redeem(self, paid: Token, offer: Offer) -> bytes:
        with self._post.call(Payment(paid, offer), [paid.owner]) as call:
            while True:
                _, answer = await call.answer()
                if isinstance(answer, Secret) and lock_of(answer.secret) == offer.lock:
                    return answer.secret

    def _on_rival(self, news: Standing) -> None:
        with suppress(Invalid):
            self.learn(news)


async def hand_over(post: Post, token: Token) -> None:
    """Return once the token's owner has stored it."""
    with post.call(Payment(token, None), [token.owner]) as call:
        while not isinstance((await call.answer())[1], Stored):
            pass
