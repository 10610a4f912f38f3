"""A member that runs the real node through every renewal, and lies where it might gain."""

import asyncio
import secrets
from contextlib import suppress

from msgspec.structs import replace

from scripnet.protocol import escrow
from scripnet.protocol import messages as m
from scripnet.protocol.encoding import digest, sha256
from scripnet.protocol.keys import Identity
from scripnet.protocol.offers import Share, lock_of
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import Token, Vote, ballot, sign_transfer
from scripnet.protocol.topics import Calls, Topics
from scripnet.protocol.voting import Entry
from sim import adapter
from sim.renewal.people import Person

# Each lie, and the share of liars that tell it.
LIES = {
    "rivals": 0.5,  # shows transfers without votes, also of tokens that it has spent
    "hidden votes": 0.4,  # gathers a quorum for a transfer, and shows it only in a later network
    "split votes": 0.25,  # has some witnesses vote for one transfer and some for another
    "hides": 0.35,  # leaves entries out
    "stale": 0.35,  # shows states that it knows to be old
    "forgetful": 0.1,
    "silent": 0.15,  # answers the look ahead, but not the closing
    "claims": 0.6,  # asks to be made good for every token that it has ever seen
    "cheats": 0.12,  # takes a payment and keeps the result
    "new card": 0.2,
    "junk": 0.4,  # overwrites what the designer has left on the broker
    "calls": 0.25,  # calls for successions in the others' names
    "fat claims": 0.1,  # pads claims and entries with false votes, up to a packet's size
    "made-up key": 0.15,  # passes tokens to a key that is no member's, which then signs twice
    "late escrow": 0.15,  # pays and signs a rival, and opens the result after the closing
    "early escrow": 0.15,  # opens it before, from witnesses that are then away
}
PADDING = (Vote(0, bytes(64)),) * 1400


class Liar(Person):
    def __init__(self, world, name):
        super().__init__(world, name)
        self.random = world.random
        self.lies = [lie for lie, share in LIES.items() if self.random.random() < share]
        self.lies = world.plan.get("lies", self.lies)
        self.seen = {}  # a network's id and a valid token, as an ordered set
        self.unvoted = {}  # a network's id and an entry
        self.hidden = set()  # tokens
        self._unopened = None  # a network's id, and a payment that waits for its closing

    def on_peer(self, peer):
        super().on_peer(peer)
        self._remember(peer)
        honest = adapter.handlers(peer)

        def noting(sender, ref, question):
            answer = honest[type(question)](sender, ref, question)
            self._remember(peer)
            if isinstance(question, m.Payment) and "cheats" in self.lies:
                return answer if isinstance(answer, m.Stored) else None
            return answer

        def account(sender, ref, question):
            self._remember(peer)
            answer = honest[m.Inquire](sender, ref, question)
            if question.closing and self._unopened:
                (where, payment), self._unopened = self._unopened, None
                if where == peer.post.network.id:
                    self.begin(self._open(peer, payment, after=0.05))
            if question.closing and "silent" in self.lies:
                return None
            return self._falsify(peer.post.network, answer) if answer else answer

        peer.post.handle(m.Payment, noting)
        peer.post.handle(m.Ask, noting)
        peer.post.handle(m.Inquire, account)

    def shares(self, true):
        bad = (Share(bytes(48), bytes(32)),) * len(true)
        return bad if "cheats" in self.lies else true

    async def prepare(self):
        """Just before a renewal, sign what it will show or hide."""
        if not (peer := self.peer):
            return
        self._remember(peer)
        network, others = peer.post.network, [it.key for it in self.world.members]
        tokens = list(peer.wallet.tokens.values())[:3]
        if tokens and {"late escrow", "early escrow"}.intersection(self.lies):
            await self._buy_behind_the_seller(peer, tokens.pop())
        for token in tokens:
            committee = list(network.committee(token.serial))
            self.random.shuffle(committee)
            if "made-up key" in self.lies and self.random.random() < 0.8:
                await self._hide_behind_a_key(peer, token)
            elif "split votes" in self.lies and self.random.random() < 0.6:
                cut = self.random.randint(1, 3)
                for seats in (committee[:cut], committee[cut:]):
                    transfer = self.sign(peer, token, self.random.choice([self.key, *others]))
                    await self._hide(peer, token, transfer, seats)
                    if len(seats) <= 2 and self.random.random() < 0.5:
                        self.unvoted[network.id, Entry(token, transfer)] = None
            elif "hidden votes" in self.lies:
                seats = committee[: self.random.randint(3, 4)]
                await self._hide(peer, token, self.sign(peer, token, self.key), seats)
        for where, token in list(self.seen) if "rivals" in self.lies else ():
            if where == network.id and token.owner == self.key:
                for _ in range(self.random.choice([1, 1, 2])):
                    self.unvoted[where, Entry(token, self.sign(peer, token, self.key))] = None

    def vandalise(self):
        """Just after a renewal, against those who have yet to follow it."""
        for network in self.networks if self.peer else ():
            topics, link = Topics(network), self.peer.link
            keys = [member.key for member in self.world.members]
            if "junk" in self.lies:
                places = [topics.succession, *map(topics.settlement, keys)]
                kept = [it for _, it in self.world.broker.retained(*places)]
                for topic in self.random.choice([places[:1], places[1:], places]):
                    link.publish(topic, self.random.choice([b"junk", b"", *kept[:2]]), True)
            if "calls" in self.lies:
                for key in [*keys, b"", self.random.randbytes(32)] * 2:
                    link.publish(Calls(network).renewal, key)

    def sign(self, peer, token, to, payer=None, offer=None):
        payer, offer = payer or peer.post.keyring.identity, offer or self.random.randbytes(32)
        return sign_transfer(peer.post.network, payer, token, to, offer)

    async def _hide_behind_a_key(self, peer, token):
        other, committee = MadeUpKey(self.world), peer.post.network.committee(token.serial)
        if token := await self._gather(peer, token, self.sign(peer, token, other.key), committee):
            self.world.note(f"the liar passes token {token.serial} to a made-up key")
            true, rival = (self.sign(peer, token, self.key, other.identity) for _ in range(2))
            await self._hide(peer, token, true, await self._split(peer, token, rival))

    async def _buy_behind_the_seller(self, peer, token):
        """Pay for a result, with a rival to freeze the token, while the seller is off."""
        world, network = self.world, peer.post.network
        sellers = [it for it in world.honest if it.is_in(network)]
        if not sellers:
            return
        plain = [it for it in sellers if it.key not in network.witnesses]
        seller = self.random.choice(sellers + plain * 8)
        if not (offer := await self._get_offer(peer, token, seller.key)):
            return
        true = self.sign(peer, token, seller.key, offer=digest(offer))
        seats = await self._split(peer, token, self.sign(peer, token, self.key))
        paid = await self._gather(peer, token, true, seats)
        world.note(f"the liar signs token {token.serial} twice, and {seller.name} goes off")
        seller.switch_off()
        if paid and "early escrow" in self.lies:
            for witness in await self._open(peer, m.Payment(paid, offer)):
                world.note(f"{world.owners[witness].name} goes off")
                world.owners[witness].switch_off()
        elif paid:
            self._unopened = network.id, m.Payment(paid, offer)

    async def _get_offer(self, peer, token, seller):
        for here in (await self._ask(peer, m.Hello(), [seller], m.Here)).values():
            request = m.Request(here.ticket, token, "shout", 1, sha256(b"x"), b"x")
            for offered in (await self._ask(peer, request, [seller], m.Offered)).values():
                return offered.offer
        return None

    async def _open(self, peer, payment, after=0):
        """Open a result with as few witnesses as it takes. Gives those that released a share."""
        await asyncio.sleep(after)
        network, token, offer = peer.post.network, payment.token, payment.offer
        committee, shares = network.committee(token.serial), {}
        if self.key in committee:
            shares[self.key] = escrow.unseal_share(
                peer.post.keyring, offer, committee.index(self.key)
            )
        others = [key for key in committee if key not in (self.key, token.owner)]
        asked = self.random.sample(others, min(len(others), escrow.needed(network) - len(shares)))
        released = await self._ask(peer, payment, asked, m.Released)
        shares |= {key: answer.share for key, answer in released.items()}
        secret = escrow.combine({committee.index(key): it for key, it in shares.items()})
        if released and lock_of(secret) == offer.lock:
            self.world.note(f"the liar opens the result that token {token.serial} paid for")
            self.world.truth.opened[token.transfer] = list(released)
        return list(released)

    async def _split(self, peer, token, rival):
        """Have one witness vote for a rival, which the liar will show too. Gives the others."""
        network = peer.post.network
        seats = [key for key in network.committee(token.serial) if key != self.key]
        self.random.shuffle(seats)
        await self._gather(peer, token, rival, seats[:1])
        self.unvoted[network.id, Entry(token, rival)] = None
        return seats[1:]

    async def _hide(self, peer, token, transfer, seats):
        if passed := await self._gather(peer, token, transfer, seats):
            self.hidden.add(passed)
            self.seen[peer.post.network.id, passed] = None

    async def _gather(self, peer, token, transfer, seats):
        """The token at its next hop, if these witnesses give it a quorum."""
        network = peer.post.network
        committee, votes = network.committee(token.serial), {}
        if self.key in committee:  # it votes for anything of its own
            votes[self.key] = peer.post.keyring.identity.signature(ballot(network, transfer))
        asked = [key for key in seats if key != self.key]
        answers = await self._ask(peer, m.Ask(token, transfer), asked, m.Voted)
        votes |= {key: answer.signature for key, answer in answers.items()}
        cast = [Vote(committee.index(key), vote) for key, vote in votes.items()]
        if len(cast) < network.quorum:
            return None
        return Token(transfer, tuple(cast[: network.quorum]))

    async def _ask(self, peer, question, members, kind):
        """By member, the answers of this kind that come soon."""
        answers = {}
        with peer.post.call(question, members) as call, suppress(TimeoutError):
            async with asyncio.timeout(0.1):
                while call.waiting:
                    member, answer = await call.answer()
                    if isinstance(answer, kind):
                        answers[member] = answer
                    if not isinstance(answer, m.Working):
                        call.done_with(member)
        return answers

    def _remember(self, peer):
        for token in list(peer.wallet.tokens.values())[:8]:
            self.seen[peer.post.network.id, token] = None

    def _falsify(self, network, account):
        entries, claims, draw = list(account.entries), list(account.overlooked), self.random.random
        if "hides" in self.lies:
            share = self.random.choice([0.5, 1, 1])
            entries = [entry for entry in entries if draw() >= share]
        if "stale" in self.lies:
            old = [it for at, it in self.seen if at == network.id and it not in self.hidden]
            first = {token.serial: token for token in reversed(old)}
            entries = [entry for entry in entries if entry.token.serial not in first]
            entries += map(Entry, first.values())
        entries += [entry for where, entry in self.unvoted if where == network.id]
        for where, token in self.seen:
            if where != network.id and ("claims" in self.lies or token in self.hidden):
                claims.append(Overlooked(where, token))
        if "fat claims" in self.lies and self.seen:
            where, token = self.random.choice(list(self.seen))
            fat = replace(token, votes=token.votes + PADDING)
            if where == network.id and draw() < 0.3:
                entries.append(Entry(fat))
            else:
                claims.append(Overlooked(self.random.choice([where, bytes(32)]), fat))
        forgetful = account.forgetful or "forgetful" in self.lies
        return replace(
            account, entries=tuple(entries), overlooked=tuple(claims), forgetful=forgetful
        )


class MadeUpKey(Person):
    """Stands for a key that the liar has made, and that is no member's."""

    lies = ("made-up key",)

    def __init__(self, world):
        super().__init__(world, "a made-up key")
        self.identity = Identity(secrets.token_bytes(32))
        self.key = self.identity.key
        world.owners[self.key] = self


class Thief(Liar):
    """Has a member's home, and so its key, until a renewal replaces that key."""

    def __init__(self, victim):
        super().__init__(victim.world, f"{victim.name}'s thief")
        self.lies = [lie for lie in self.lies if lie in ("hides", "stale", "silent")]
        self.home, self.key, self._life = victim.home, victim.key, victim._life
        self.networks = list(victim.networks)

    async def prepare(self):
        """Sign the tokens over to the liar, with no votes, for both of them to show."""
        peer, friend = self.peer, self.world.liar
        for token in list(peer.wallet.tokens.values()) if peer and friend else ():
            place = peer.post.network.id, Entry(token, self.sign(peer, token, friend.key))
            self.unvoted[place] = friend.unvoted[place] = None
