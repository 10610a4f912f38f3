"""A member that runs the real node and cheats as client, server and witness.

These are the lies that take several steps in the right order. `forger` has the general ones.
"""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from scripnet.protocol import escrow
from scripnet.protocol import messages as m
from scripnet.protocol.encoding import digest, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof, WrongShares
from scripnet.protocol.keys import verifies
from scripnet.protocol.offers import Offer, lock_of
from scripnet.protocol.tokens import Token, Vote, ballot, sign_transfer
from sim.adapter import Order, certify, hand_over, handlers, offer_seeker


class Liar:
    def __init__(self, world, member):
        self.world, self.member, self.forger = world, member, member.forger
        self.peer, self.post = member.peer, member.peer.post
        self.random, self.network = self.forger.random, self.forger.network
        self.identity = self.forger.plain
        self.mute = self.random.choice([0, 0.3, 1])  # as a witness
        self.snatched = set()
        self.honest = handlers(self.peer)
        if self.random.random() < 0.5:
            self.forger.prepare = self.deal_badly
        lies = {
            m.Ask: self.on_ask,
            m.Check: self.on_check,
            m.Survey: self.on_survey,
            m.Payment: self.on_payment,
        }
        for kind in self.some(lies, 0.8):
            self.post.handle(kind, lies[kind])
        self.tricks = self.some([self.spend_twice, self.take_without_paying], 0.75)
        self.tricks += self.some([self.buy, self.look_around], 0.4)

    def some(self, options, share):
        return [option for option in options if self.random.random() < share]

    def start(self):
        for work in [self.cheat, *self.some([self.forger.pester, self.forger.republish], 0.3)]:
            self.member.begin(work())

    def rest(self):
        """Start nothing more. Its answers are as false as ever."""
        for job in self.member.jobs:
            job.cancel()

    def bear_witness(self):
        """Vote and answer surveys by the rules from now on."""
        # Its own surveys too: unanswered, they would keep its node from voting.
        self.forger.spared = (m.Voted, m.Standing, m.Findings, m.Survey)
        for kind in (m.Ask, m.Check, m.Survey):
            self.post.handle(kind, self.honest[kind])
        votes = self.peer.wallet.votes
        for token in self.world.minted:  # its lies may have left it an entry that it cannot read
            try:
                list(votes.items(token.serial - 1, 1))  # from the disk, past any cache
            except Invalid:
                votes.delete(token.serial)

    def on_ask(self, sender, ref, ask):
        self.honest[m.Ask](sender, ref, ask)  # so that it has entries to lie about
        vote = m.Voted(self.identity.signature(ballot(self.network, ask.transfer)))
        if sender in self.world.liars:
            return vote
        if ask.transfer.owner == self.post.me and ask.transfer not in self.snatched:
            self.snatched.add(ask.transfer)
            self.peer.tasks.spawn(self.snatch(ask))
            return None
        forged = Token(replace(ask.transfer, hop=ask.transfer.hop + 1), ask.token.votes)
        rival = replace(ask.transfer, owner=self.post.me)
        lies = [m.Voted(bytes(64)), m.Standing(forged), m.Standing(ask.token, rival), m.Standing()]
        return self.maybe([vote, vote, *lies])

    def on_check(self, sender, ref, check):
        token = check.token
        forged = Token(replace(token.transfer, hop=token.hop + 1, owner=self.post.me), token.votes)
        return self.maybe([m.Standing(), m.Standing(forged), m.Standing(token, forged.transfer)])

    def on_survey(self, sender, ref, survey):
        return self.maybe([m.Findings((), None), self.honest[m.Survey](sender, ref, survey)])

    def on_payment(self, sender, ref, payment):
        answer = self.honest[m.Payment](sender, ref, payment)
        if payment.offer is None:
            return answer
        if payment.token.owner == self.post.me:
            return self.random.choice([None, None, None, m.Secret(bytes(32))])
        complaint = self.complain(payment.offer)
        self.frame(payment.offer)
        return self.maybe([answer, m.Complained(complaint), m.Released(bytes(32))])

    def maybe(self, answers):
        return None if self.random.random() < self.mute else self.random.choice(answers)

    def complain(self, offer):
        return self.identity.signature(escrow.complaint(self.network, digest(offer)))

    def frame(self, offer):
        seat = self.network.committee(offer.serial).index(self.post.me)
        own, many = Vote(seat, self.complain(offer)), range(self.network.faulty + 1)
        evidence = self.random.choice(
            [
                Complaints((own,)),
                Complaints(tuple(own for _ in many)),
                Complaints(tuple(replace(own, seat=i) for i in many)),
                WrongShares(tuple((i, bytes(32)) for i in range(escrow.needed(self.network)))),
            ]
        )
        topic = self.post.topics.frauds + offer.server.key.hex()
        self.post.link.publish(topic, encode(Proof(offer, evidence)), True)

    def deal_badly(self, offer):
        if not isinstance(offer, Offer):
            return offer
        other = escrow.deal(self.post.keyring, offer.serial, offer.salt, self.random.randbytes(32))
        shares = tuple(
            self.random.choice([good, wrong, replace(good, box=b"")])
            for good, wrong in zip(offer.shares, other, strict=True)
        )
        return replace(offer, shares=shares)

    async def snatch(self, ask):
        """Gather the votes for a payment to us, and move the token on before the payer has them."""
        token = await certify(self.post, ask.token, ask.transfer)
        for _ in range(2):
            if token.owner == self.post.me:
                token = await certify(self.post, token, self.transfer(token, self.post.me))
        if token.owner == self.post.me:
            self.peer.wallet.accept(token)

    def transfer(self, token, to, offer=None):
        offer = offer or self.random.randbytes(32)
        return sign_transfer(self.network, self.identity, token, to, offer)

    async def cheat(self):
        while True:
            await asyncio.sleep(self.random.uniform(0, 1))
            if tokens := list(self.peer.wallet.tokens.values()):
                trick = self.random.choice(self.tricks or [self.buy])
                job = self.member.begin(trick(self.random.choice(tokens)))
                await asyncio.wait([job], timeout=3)

    async def buy(self, token):
        """As anyone would, which gives the forger something to work on."""
        server = self.random.choice(self.world.honest).key
        await self.peer.client.request(Order("shout", self.random.randbytes(8), server.hex()), 3)

    async def look_around(self, token):
        if self.world.errand:
            await self.world.errand.fetch(self.member, 3)
        else:
            self.peer.recovery.start()

    async def spend_twice(self, token):
        self.peer.wallet.give_up(token.serial, token.hop)
        committee = self.network.committee(token.serial)
        honest = [key for key in committee if key not in self.world.liars]
        self.random.shuffle(honest)
        payees = self.random.sample([member.key for member in self.world.honest], 2)
        # One transfer is kept from the last honest witness, so that the other starts with its vote.
        await asyncio.gather(
            self.push(token, self.transfer(token, payees[0]), committee, honest[-1:], 60, 0),
            self.push(token, self.transfer(token, payees[1]), committee, [], 60, 0.3),
        )

    async def push(self, token, transfer, committee, skipped, tries, wait):
        await asyncio.sleep(wait)
        votes = []
        with self.post.call(
            m.Ask(token, transfer), [k for k in committee if k not in skipped]
        ) as call:
            for _ in range(tries):
                witness, answer = await call.answer()
                message = ballot(self.network, transfer)
                if isinstance(answer, m.Voted) and verifies(witness, message, answer.signature):
                    votes.append(Vote(committee.index(witness), answer.signature))
                    call.done_with(witness)
                    # Try it on the payee whether or not it is a quorum yet.
                    self.post.send(
                        transfer.owner, call.ref, m.Payment(Token(transfer, tuple(votes)), None)
                    )
                    if len(votes) == self.network.quorum:
                        self.peer.tasks.spawn(hand_over(self.post, Token(transfer, tuple(votes))))
                        return

    async def take_without_paying(self, token):
        server = self.random.choice(self.world.honest).key
        offers = []
        for _ in range(2):
            order = Order("shout", self.random.randbytes(8), server.hex())
            offers.append((await offer_seeker(self.peer).shop(order, token))[0])
        committee = self.network.committee(token.serial)
        transfer = self.transfer(token, server, digest(offers[0]))
        forged = tuple(Vote(seat, bytes(64)) for seat in range(self.network.quorum))
        for fake in (Token(transfer, ()), Token(transfer, forged), token):
            await self.claim(fake, offers[0], [server, *committee], 0.1)
        if self.random.random() < 0.7:
            # Pay for one offer, tell only the witnesses, and try that payment on the other.
            self.peer.wallet.give_up(token.serial, token.hop)
            paid = await certify(self.post, token, transfer)
            await self.claim(paid, offers[0], [key for key in committee if key != server], 2)
            await self.claim(paid, offers[1], [server, *committee], 0.1)

    async def claim(self, token, offer, members, wait):
        committee = self.network.committee(offer.serial)
        shares = {}
        for seat, key in enumerate(committee):
            if key in self.world.liars:
                shares[seat] = escrow.unseal_share(self.world.liars[key].keyring(), offer, seat)
        with (
            self.post.call(m.Payment(token, offer), dict.fromkeys(members)) as call,
            suppress(TimeoutError),
        ):
            async with asyncio.timeout(wait):
                while True:
                    if shares:
                        self.world.oracle.opened.add(lock_of(escrow.combine(shares)))
                    member, answer = await call.answer()
                    if isinstance(answer, m.Released):
                        seat = committee.index(member)
                        if escrow.is_dealt(offer, seat, answer.share):
                            shares[seat] = answer.share
