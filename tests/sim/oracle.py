"""Watches what honest members put on disk, and judges the three guarantees by it."""

from scripnet.protocol.encoding import digest
from scripnet.protocol.keys import verifies
from scripnet.protocol.tokens import ballot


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
        self.delivered = set()
        self.offers = []  # made by honest servers to liars
        self.opened = set()  # locks that liars could open
        self.cheats = []

    def require(self, holds, guarantee, what):
        if not holds:
            self.faults.append(f"guarantee {guarantee}: {what}")

    def raise_faults(self):
        if self.faults:
            raise Violation(self.faults[0])

    def committed(self, member, wallet):
        for token in wallet.tokens.values():
            place = token.serial, token.hop
            if place not in self.owned:
                self.require(self._backed(token), 1, f"token {place} was made from nothing")
            first = self.owned.setdefault(place, token.transfer)
            self.require(first == token.transfer, 1, f"token {place} has two owners")
        for _, purchase in wallet.purchases.items():
            if purchase.transfer.payer == member.key:
                self.signed[purchase.transfer.serial, purchase.transfer.hop] = purchase.transfer
            if purchase.offer:
                self.bought[purchase.offer] = member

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
        for offer, client in self.bought.items():
            if client not in clients:
                continue
            proven = client.peer.wallet.frauds.get(offer.server.key) is not None
            got = self.expected[offer.request] in self.delivered
            self.require(got or proven, 3, f"{client.name} paid and got neither result nor proof")

    def judge_servers(self):
        paid = {transfer.offer for transfer in self.owned.values()}
        honest = [offer for offer in self.bought if offer.server.key not in self.world.liars]
        for offer in honest + [offer for offer in self.offers if offer.lock in self.opened]:
            self.require(
                digest(offer) in paid, 3, f"{offer.server.name}'s result was opened unpaid"
            )

    def judge_cheats(self):
        lists = [[key for key, _ in m.peer.wallet.frauds.items()] for m in self.world.honest]
        self.cheats = lists[0]
        self.require(set(lists[0]) <= set(self.world.liars), 3, "an honest server was framed")
        self.require(all(seen == lists[0] for seen in lists), 3, "a proof did not reach everyone")

    def judge_tokens(self):
        """Each token is with its last honest owner, unless that one paid it to a liar."""
        for serial in range(len(self.world.minted)):
            holders = [m.key for m in self.world.honest if serial in m.peer.wallet.tokens]
            hop = max((h for s, h in self.owned if s == serial), default=None)
            onward = None if hop is None else self.signed.get((serial, hop + 1))
            gone = hop is None or (onward is not None and onward.owner in self.world.liars)
            wanted = [] if gone else [self.owned[serial, hop].owner]
            self.require(holders == wanted, 1, f"token {serial} is lost or doubled")
        for member in self.world.honest:
            for _, purchase in member.peer.wallet.purchases.items():
                mine = purchase.transfer.payer == member.key
                self.require(not mine, 2, f"a transfer by {member.name} never finished")
