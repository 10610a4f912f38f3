"""Watches what honest members put on disk, and judges the guarantees and the limits by it."""

import asyncio
from collections import Counter
from hashlib import sha256

from scripnet.protocol import frames
from scripnet.protocol.encoding import digest
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import check_proof
from scripnet.protocol.keys import verifies
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import Offered, Secret
from scripnet.protocol.offers import lock_of
from scripnet.protocol.tokens import ballot
from sim import adapter

# What a member may be made to keep, for each token that exists. A flood is well past each.
FOUND = 4  # transfers found at the witnesses
ROWS = 12
TASKS = 5


class Violation(AssertionError):
    pass


class Oracle:
    def __init__(self, world):
        self.world = world
        self.faults = []
        self.owned = {}  # (serial, hop): the transfer by which an honest member came to hold it
        self.signed = {}  # (serial, hop): an honest payer's transfer
        self.bought = {}  # offer: the honest member that paid for it
        self.expected = {}  # what an offer commits to: the right result
        self.delivered = {}  # and the result that its client got
        self.offers = []  # made by honest servers to liars
        self.opened = set()  # locks that liars could open
        self.sealed = {}  # (lock, index): the frame that an honest sharer first gave a liar
        self.seen = Counter()  # how the tricks with pieces went
        self.cheats = []
        self._proofs = set()
        self.signed_twice = set()  # (serial, hop), by liars
        self.forgotten = set()  # (serial, hop) that had been in a wallet when it was lost
        self._saves = {}  # by member and name, the offers that it had bought when that was saved
        self._renamed = set()  # offers for a file that was saved, then fetched under another name
        self.written_off = set()  # offers whose results were in a wallet when it was lost

    def require(self, holds, guarantee, what):
        if not holds:
            self.faults.append(f"guarantee {guarantee}: {what}")

    def raise_faults(self):
        if self.faults:
            raise Violation(self.faults[0])

    def fail(self, topic, what):
        self.raise_faults()
        raise Violation(f"{topic}: {what}")

    async def eventually(self, judge, within):
        """Wait no longer than it takes for `judge`, a coroutine function, to find nothing."""
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + within, 0.5
        while True:
            await asyncio.sleep(pause)
            self.raise_faults()
            try:
                return await judge()
            except Violation:
                if loop.time() >= deadline:
                    raise
            pause = min(1.5 * pause, 10)

    def demand(self, holds, guarantee, what):
        """For what may yet come true. What `require` finds stays a fault for good."""
        if not holds:
            raise Violation(f"guarantee {guarantee}: {what}")

    def reached_a_liar(self, sender, body):
        if isinstance(body, Secret):
            self.opened.add(lock_of(body.secret))
        elif isinstance(body, Offered) and sender not in self.world.liars:
            self.offers.append(body.offer)

    def frame_reached_a_liar(self, offer, index, frame):
        """Two frames under one key stream give away the difference of their plaintexts."""
        first = self.sealed.setdefault((offer.lock, index), frame)
        self.require(first == frame, 3, f"{offer.server.name} used one key stream for two contents")

    def fetched_as(self, member, name, is_saved):
        """A saved file is recognised by its name, so under a liar's name it is bought anew."""
        saves = self._saves.setdefault(member, {})
        self._renamed.update(*(offers for earlier, offers in saves.items() if earlier != name))
        if is_saved:
            saves.setdefault(name, {offer for offer, by in self.bought.items() if by is member})

    def lost(self, member):
        self.forgotten |= {place for place, it in self.owned.items() if it.owner == member.key}
        self.written_off |= {p.offer for _, p in member.peer.wallet.purchases.items()}
        self.written_off |= {
            offer
            for offer, client in self.bought.items()
            if client is member and offer.server.key in self.world.liars
        }

    def committed(self, member, wallet):
        for token in wallet.tokens.values():
            place = token.serial, token.hop
            if place not in self.owned:
                self.require(self._backed(token), 1, f"token {place} was made from nothing")
            first = self.owned.setdefault(place, token.transfer)
            self.require(first == token.transfer, 1, f"token {place} has two owners")
        found = Counter()
        for purchase in wallet.purchases.rows.values():
            found[purchase.transfer.serial] += purchase.offer is None
            if purchase.transfer.payer == member.key:
                self.signed[purchase.transfer.serial, purchase.transfer.hop] = purchase.transfer
            if purchase.offer:
                if self.world.roads and purchase.offer not in self.bought:
                    self._judge_parcel(member, purchase.offer, wallet.results.get(purchase.id))
                self.bought[purchase.offer] = member
                # Two faults: a liar spends it on, and the witness with the receipt loses its disk.
                lied = purchase.failure == "spent" and purchase.offer.server.key in self.world.liars
                if lied and self.world.forgetful:
                    self.written_off.add(purchase.offer)
        if max(found.values(), default=0) > FOUND:
            self.faults.append(f"limits: {member.name} keeps many found transfers of one token")
        for proof in wallet.frauds.rows.values():
            if proof not in self._proofs:
                self._proofs.add(proof)
                self._judge_proof(member, proof)

    def _judge_parcel(self, member, offer, sealed):
        """The commit that signs a token over holds the very bytes that the offer signed for."""
        if offer.checked:  # a piece is kept outside the wallet
            return
        starts = range(0, len(sealed or b"") or 1, FRAME)
        matches = sealed is not None and offer.content == frames.root(
            [sha256(sealed[start : start + FRAME]).digest() for start in starts]
        )
        self.require(matches, 3, f"{member.name} paid for bytes that do not match the offer")

    def _judge_proof(self, member, proof):
        self.require(proof.offer.server.key in self.world.liars, 3, "an honest server was framed")
        try:
            check_proof(self.world.network, proof)
        except Invalid as error:
            self.require(False, 3, f"{member.name}'s proof convinces nobody: {error}")

    def judge_load(self, member):
        peer, serials = member.peer, len(self.world.minted)
        if adapter.running_tasks(peer) > TASKS * serials + len(member.jobs):
            self.fail("limits", f"{member.name} runs too many tasks")
        if any(adapter.open_offers(peer, liar) > serials for liar in self.world.liars):
            self.fail("limits", f"{member.name} has more offers open to a liar than tokens exist")

    def judge_rows(self, member):
        if member.disk.rows() > ROWS * len(self.world.minted):
            self.fail("limits", f"{member.name}'s wallet has too many rows")

    def _backed(self, token):
        network = self.world.network
        if token.hop == 0:
            return token in self.world.minted
        committee, message = network.committee(token.serial), ballot(network, token.transfer)
        return any(
            committee[vote.seat] not in self.world.liars
            and verifies(committee[vote.seat], message, vote.signature)
            for vote in token.votes
        )

    def judge_clients(self, clients):
        last = {(client, offer.request): offer for offer, client in self.bought.items()}
        for offer, client in self.bought.items():
            if client not in clients or offer in self.written_off:
                continue
            wallet = client.peer.wallet
            proven = wallet.frauds.get(offer.server.key) is not None
            if offer.checked:  # the download checks the bytes
                kept = [p for p in wallet.purchases.rows.values() if p.offer == offer]
                got = all(purchase.secret for purchase in kept)
                once = last[client, offer.request] == offer or offer in self._renamed
                self.demand(
                    once or proven, 3, f"{client.name} paid twice for a piece, with no proof"
                )
            elif offer.server.key in self.world.liars:  # nobody can check what a service returns
                got = offer.request in self.delivered
            else:
                got = self.delivered.get(offer.request) == self.expected[offer.request]
            self.demand(got or proven, 3, f"{client.name} paid and got neither result nor proof")

    def judge_servers(self):
        paid = {transfer.offer for transfer in self.owned.values()}
        honest = [offer for offer in self.bought if offer.server.key not in self.world.liars]
        for offer in honest + [offer for offer in self.offers if offer.lock in self.opened]:
            self.demand(digest(offer) in paid, 3, f"{offer.server.name}'s result was opened unpaid")

    def judge_cheats(self):
        lists = [[key for key, _ in m.peer.wallet.frauds.items()] for m in self.world.honest]
        self.cheats = lists[0]
        self.demand(all(seen == lists[0] for seen in lists), 3, "a proof did not reach everyone")

    def judge_tokens(self):
        """Each token is with its last honest owner, unless that one paid it to a liar."""
        for serial in range(len(self.world.minted)):
            holders = [m.key for m in self.world.honest if serial in m.peer.wallet.tokens]
            hop = max((h for s, h in self.owned if s == serial), default=None)
            onward = None if hop is None else self.signed.get((serial, hop + 1))
            gone = hop is None or (onward is not None and onward.owner in self.world.liars)
            wanted = [] if gone else [self.owned[serial, hop].owner]
            # Of two transfers that a payer signed, the one that passed may have had no other copy.
            if not holders and (serial, hop) in self.forgotten & self.signed_twice:
                continue
            self.demand(holders == wanted, 1, f"token {serial} is lost or doubled")
        for member in self.world.honest:
            for _, purchase in member.peer.wallet.purchases.items():
                piece = purchase.offer and purchase.offer.checked and purchase.finished
                # It has its votes, and nothing can make a liar say that it has stored the token.
                unthanked = purchase.paid and not purchase.offer
                unthanked = unthanked and purchase.transfer.owner in self.world.liars
                mine = purchase.transfer.payer == member.key and not piece and not unthanked
                self.demand(not mine, 2, f"a transfer by {member.name} never finished")
