"""Follows a network into its successor: hears of it, moves the wallet, and honours old payments."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from scripnet.node.messaging.calls import Post
from scripnet.node.storage import wallet as rows
from scripnet.node.storage.wallet import PAST, Archive, Wallet
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import decode, digest, encode
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.escrow import release
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Body, Claim, Secret
from scripnet.protocol.offers import secret_for
from scripnet.protocol.renewal import Overlooked, Settlement, Succession, kept_in
from scripnet.protocol.tokens import Transfer, check_token
from scripnet.protocol.topics import Calls, Topics

Listen = Callable[[str, Callable[[str, bytes], None]], None]  # takes a topic and its handler

CALL = 2.0  # seconds between calls for the successor, once there is known to be one
IDLE_CALL = 60.0


class Inheritance(NamedTuple):
    """What a renewal gives this member."""

    settlement: Settlement
    grant: Grant | None  # None if this key is no member of the successor


def read_settlement(payload: bytes, network: Network, member: bytes) -> Settlement:
    settlement = decode(payload, Settlement)
    check_signed(network.id, settlement, network.charter.designer)
    if settlement.member != member:
        raise Invalid("the settlement is another member's")
    return settlement


def inherited(settlement: Settlement, successor: Network) -> Grant | None:
    if (allotment := settlement.allotment) is None:
        return None
    tokens = allotment.tokens(successor)
    grant = Grant(successor.charter, allotment.member, tokens, settlement.witness_only)
    grant.verify()
    return grant


class SuccessorWatch:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self.inheritance: Inheritance | None = None
        self._post = post
        self._wallet = wallet
        self._successor: Network | None = None
        self._settlement: Settlement | None = None
        self._news = asyncio.Event()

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
            self._settlement = read_settlement(payload, self._post.network, self._post.me)
            self._inherit()

    def _inherit(self) -> None:
        successor, settlement = self._successor, self._settlement
        if successor and settlement:
            self.inheritance = Inheritance(settlement, inherited(settlement, successor))
            self._news.set()
        # Either message shows that this network has ended, so stop trading and voting in it.
        if not self._wallet.closed:
            self._wallet.close(b"")


class Claims:
    """Opens results that were paid for in earlier networks, as their server or as a witness."""

    def __init__(self, post: Post, wallet: Wallet, listen: Listen) -> None:
        self._post = post
        self._wallet = wallet
        self._listen = listen
        # Called with the transfer that paid for an offer of ours, when its result is claimed.
        self.on_claim: Callable[[Transfer], None] = lambda transfer: None
        post.handle(Claim, self._on_claim)

    def _on_claim(self, sender: bytes, ref: bytes, claim: Claim) -> Body | None:
        token, offer, keyring = claim.token, claim.offer, self._post.keyring
        serving = token.owner == self._post.me
        if claim.network == self._post.network.id:
            raise Invalid("the claim is from a network that has not been renewed")
        if (token.transfer.payer, token.transfer.offer) != (sender, digest(offer)):
            raise Invalid("the payment is for another offer")
        if (network := self._earlier(claim.network)) is None:
            if not serving:
                raise Invalid("the claim is from a network that this member does not know")
            self._call_for_charter(claim)
            return None
        check_signed(network.id, claim.settlement, network.charter.designer)
        answer: Body
        if serving:
            # As in `Server.on_payment`, we need not check that we signed the offer: the secret is
            # derived from its salt, so even with a forged offer one token buys only one secret.
            answer = Secret(secret_for(keyring.identity, network.id, sender, offer.salt))
        else:
            answer = release(Keyring(network, keyring.identity, keyring.own), sender, token, offer)
        if digest(token.transfer) not in claim.settlement.paid:
            check_token(network, token)
            if not serving and self._may_be_undone(claim):
                raise Invalid("the renewal gave the token back to its payer")
            # This token has to be shown to the designer at the next renewal. If the current network
            # is closed, we may have given our final account already, and then could not show it.
            # The client can claim again in the successor.
            if self._wallet.closed:
                return None
            self._wallet.keep_overlooked(network.id, token)
        if serving:
            self.on_claim(token.transfer)
        return answer

    def _may_be_undone(self, claim: Claim) -> bool:
        """Whether the payer may have kept the token for good, because its payee was leaving."""
        own, transfer = claim.settlement, claim.token.transfer
        if own.member == transfer.payer and transfer.serial not in own.kept:
            return False
        row = Archive(self._wallet).get(Topics(claim.network).settlement(transfer.owner))
        return row is None or decode(row, Settlement).fate not in ("stays", "replaced")

    def _earlier(self, network: bytes) -> Network | None:
        """An earlier network, from our own past or, if the wallet lost that, from the archive."""
        row = self._wallet.meta.get(PAST + network)
        row = row or Archive(self._wallet).get(Topics(network).charter)
        return None if row is None else Network(decode(row, Charter))

    def _call_for_charter(self, claim: Claim) -> None:
        """Get back the charter that a restored server has lost. The client repeats its claim.

        A succession would not show that the network came before ours, since anyone can make up a
        network and name ours as its successor. Our own signature under that network's id does.
        """
        check_signed(claim.network, claim.offer, self._post.me)
        self._listen(Topics(claim.network).charter, partial(self._on_charter, claim.network))
        self._post.link.publish(Calls(claim.network).charter, b"")

    def _on_charter(self, wanted: bytes, topic: str, payload: bytes) -> None:
        if (network := Network(decode(payload, Charter))).id != wanted:
            raise Invalid("another network's charter")
        self._wallet.meta.put(PAST + wanted, encode(network.charter))
        self._post.link.unsubscribe(topic)


def move(wallet: Wallet, old: Network, settlement: Settlement, grant: Grant) -> None:
    """Rewrite the wallet for the successor. No peer may be using it.

    If the settlement dropped this member, `grant` admits it again, to any later network. Nothing
    changes on disk until the commit succeeds.
    """
    notes = _notes(wallet, old, settlement)
    notes |= {b"owner": digest(grant.member), rows.GRANT: encode(grant)}
    held = list(wallet.tokens.values())
    for purchase in wallet.current_purchases():
        # This transfer was found at the witnesses and buys nothing. The renewal has settled it.
        if purchase.offer is None:
            wallet.purchases.delete(purchase.id)
            continue
        notes[rows.EARLIER + purchase.id] = encode((old.id, settlement))
        paid = purchase.paid or digest(purchase.transfer) in settlement.paid
        if not (paid or purchase.finished):
            wallet.purchases.put(purchase.id, replace(purchase, failure="spent"))
            held.append(purchase.token)
    kept = set(settlement.kept)
    for token in held:
        place = rows.OVERLOOKED + old.id + token.serial.to_bytes(8)
        if token.serial not in kept:
            notes[place] = encode(Overlooked(old.id, token))
        # We did get a new token for this one, but the designer may have gone by an earlier hop at
        # which we also held it. Keep this later hop as evidence, so that a member who held the
        # token in between cannot claim it.
        elif token.hop > 1:
            notes[place] = encode(Overlooked(kept_in(old.id), token))
    # We opened a result for each of these. Their owners have yet to see them, and the designer may
    # not have seen them either.
    owed = [entry.token for _, entry in wallet.votes.items() if entry.owed]
    wallet.start_afresh(grant.tokens)
    # A member that stops being a witness keeps the archive for one more network, since the new
    # witnesses may be offline.
    if settlement.member in old.witnesses or grant.member.card in grant.charter.witnesses:
        Archive(wallet).forget_current()
    else:
        Archive(wallet).clear()
    for key, value in notes.items():
        wallet.meta.put(key, value)
    for token in owed:
        wallet.keep_overlooked(old.id, token)
    wallet.reload()


def _notes(wallet: Wallet, old: Network, settlement: Settlement) -> dict[bytes, bytes]:
    """What is carried over in `meta`."""
    notes = {rows.PAST + old.id: encode(old.charter), **dict(wallet.notes(rows.PAST))}
    notes[rows.FOUNDING] = wallet.meta.get(rows.FOUNDING) or old.id
    for key, row in wallet.notes(rows.EARLIER):
        if wallet.purchases.get(key.removeprefix(rows.EARLIER)):
            notes[key] = row
    # A wallet without the designer's closing is not the one that was heard: it is a restored wallet
    # or an old copy, and the designer has not seen what it took in since.
    if not (settlement.heard and wallet.meta.get(rows.CLOSED)):
        notes |= wallet.notes(rows.OVERLOOKED)
    # A wallet that is being restored may have been in the successor already, and voted there.
    if wallet.meta.get(rows.BEHIND) is not None:
        notes[rows.BEHIND] = b""
    return notes
