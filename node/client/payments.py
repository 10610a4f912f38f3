"""Completes each signed payment, despite timeouts and restarts: its votes, then its secret."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from scripnet.node.errors import HomeError
from scripnet.node.messaging.calls import Call, Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.storage.database import DISK_RETRY
from scripnet.node.storage.wallet import PAST, Purchase, Wallet
from scripnet.node.tasks import Tasks
from scripnet.protocol import escrow
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof, WrongShares
from scripnet.protocol.keys import verifies
from scripnet.protocol.messages import (
    Ask,
    Claim,
    Complained,
    Payment,
    Released,
    Secret,
    Standing,
    Stored,
    Voted,
)
from scripnet.protocol.offers import Offer, lock_of
from scripnet.protocol.tokens import Token, Transfer, Vote, check_token, check_transfer, is_vote

ESCROW_AFTER = 3.0  # seconds that the server has, before the witnesses are asked for their shares

HEDGE = 0.3  # seconds that a bare quorum has, before the rest of the committee is asked too


async def redeem(post: Post, network: Network, question: Payment | Claim) -> bytes | Proof:
    """`network` is the one in which the token was paid: an earlier one, for a claim."""
    paid, offer = question.token, question.offer
    assert offer is not None
    with post.call(question, [paid.owner]) as call:
        committee = network.committee(paid.serial)
        call.widen_after(ESCROW_AFTER, (key for key in committee if key != paid.owner))
        return await _outcome(network, call, paid, offer)


async def _outcome(network: Network, call: Call, paid: Token, offer: Offer) -> bytes | Proof:
    """The secret, or a proof of fraud.

    Even if the server is silent, the honest witnesses supply either enough shares, or more
    complaints than the committee can have faulty members.
    """
    shares: dict[int, bytes] = {}
    complaints: list[Vote] = []
    while len(shares) < escrow.needed(network):
        sender, answer = await call.answer()
        if isinstance(answer, Secret) and lock_of(answer.secret) == offer.lock:
            return answer.secret
        if sender == paid.owner:
            continue
        seat = network.committee(paid.serial).index(sender)
        if isinstance(answer, Released) and escrow.is_dealt(offer, seat, answer.share):
            shares[seat] = answer.share
            call.done_with(sender)
        elif isinstance(answer, Complained):
            if verifies(sender, escrow.complaint(network, paid.transfer.offer), answer.signature):
                complaints.append(Vote(seat, answer.signature))
                call.done_with(sender)
            if len(complaints) > network.faulty:
                return Proof(offer, Complaints(tuple(complaints)))
    secret = escrow.combine(shares)
    if lock_of(secret) == offer.lock:
        return secret
    return Proof(offer, WrongShares(tuple(shares.items())))


async def hand_over(post: Post, token: Token) -> None:
    """Return once the token's owner has stored it."""
    with post.call(Payment(token, None), [token.owner]) as call:
        while not isinstance((await call.answer())[1], Stored):
            pass


async def certify(post: Post, token: Token, transfer: Transfer) -> Token:
    """Gather votes, and give the token as it is after `transfer`.

    If the token has gone to someone else or moved further, a valid token that shows so is given
    instead. This never gives up, because a signed transfer cannot be taken back.
    """
    network = post.network
    committee, ranked = network.committee(token.serial), _cheapest_first(post, token, transfer)
    tallies: dict[Transfer, list[Vote]] = {}
    rivals: dict[bytes, Transfer] = {}
    with post.call(Ask(token, transfer), ranked[: network.quorum]) as call:
        call.widen_after(HEDGE, ranked[network.quorum :])
        while True:
            witness, answer = await call.answer()
            choice = rivals.get(witness, transfer)
            if isinstance(answer, Voted) and is_vote(network, witness, choice, answer.signature):
                call.done_with(witness)
                votes = tallies.setdefault(choice, [])
                votes.append(Vote(committee.index(witness), answer.signature))
                if len(votes) == network.quorum:
                    return Token(choice, tuple(sorted(votes, key=lambda vote: vote.seat)))
            elif isinstance(answer, Standing) and (shown := answer.token):
                with suppress(Invalid):
                    if shown.serial == token.serial and shown.hop > token.hop:
                        check_token(network, shown)
                        return shown
                    if answer.voted is not None and answer.voted != transfer:
                        # Another copy of the payer's home signed a transfer first. That transfer
                        # may have a quorum, so ask for this witness's vote on it.
                        check_transfer(network, token, answer.voted)
                        rivals[witness] = answer.voted
                        post.send(witness, call.ref, Ask(token, answer.voted))


def _cheapest_first(post: Post, token: Token, transfer: Transfer) -> list[bytes]:
    """The committee in the order to ask: online first, then by the fewest signatures to verify.

    A witness has less to verify if it has had a part in the token. The token's owner and its last
    payer have verified the token already. The server need not verify the vote that it casts now. A
    witness that voted for the last hop knows its own old vote.
    """
    committee = post.network.committee(token.serial)
    parties = post.me, token.transfer.payer, transfer.owner
    voters = [committee[vote.seat] for vote in token.votes]
    return sorted(
        committee, key=lambda key: (key not in post.online, key not in parties, key not in voters)
    )


async def find_receipt(post: Post, token: Token, transfer: Transfer) -> Token | None:
    """Ask the witnesses for the votes on `transfer`, after the token has moved further.

    Only one honest witness is sure to have kept them, so None is given only once all have answered.
    """
    with post.call(Ask(token, transfer), post.network.committee(token.serial)) as call:
        while call.waiting:
            witness, answer = await call.answer()
            if isinstance(answer, Standing) and answer.token and answer.token.transfer == transfer:
                with suppress(Invalid):
                    check_token(post.network, answer.token)
                    return answer.token
            call.done_with(witness)
    return None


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
