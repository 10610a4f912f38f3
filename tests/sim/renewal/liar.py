"""A member that runs the real node through every renewal, and lies where it might gain."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from scripnet.protocol import messages as m
from scripnet.protocol.offers import Share
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.resend_request_topics import Calls
from scripnet.protocol.tokens import Token, Vote, ballot, sign_transfer
from scripnet.protocol.topics import Topics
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
}


class Liar(Person):
    def __init__(self, world, name):
        super().__init__(world, name)
        self.random = world.random
        self.lies = [lie for lie, share in LIES.items() if self.random.random() < share]
        self.lies = world.plan.get("lies", self.lies)
        self.seen = {}  # a network's id and a valid token, as an ordered set
        self.unvoted = {}  # a network's id and an entry
        self.hidden = set()  # tokens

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
        for token in list(peer.wallet.tokens.values())[:3]:
            committee = list(network.committee(token.serial))
            self.random.shuffle(committee)
            if "split votes" in self.lies and self.random.random() < 0.6:
                cut = self.random.randint(1, 3)
                for seats in (committee[:cut], committee[cut:]):
                    await self._gather(peer, token, self.random.choice([self.key, *others]), seats)
            elif "hidden votes" in self.lies:
                await self._gather(peer, token, self.key, committee[: self.random.randint(3, 4)])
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

    def sign(self, peer, token, to):
        post = peer.post
        return sign_transfer(
            post.network, post.keyring.identity, token, to, self.random.randbytes(32)
        )

    async def _gather(self, peer, token, to, seats):
        network, transfer = peer.post.network, self.sign(peer, token, to)
        committee, votes = network.committee(token.serial), {}
        if self.key in committee:  # it votes for anything of its own
            votes[self.key] = peer.post.keyring.identity.signature(ballot(network, transfer))
        asked = [key for key in seats if key != self.key]
        with peer.post.call(m.Ask(token, transfer), asked) as call, suppress(TimeoutError):
            async with asyncio.timeout(0.1):
                while call.waiting:
                    witness, answer = await call.answer()
                    call.done_with(witness)
                    if isinstance(answer, m.Voted):
                        votes[witness] = answer.signature
        if len(votes) >= network.quorum:
            cast = [Vote(committee.index(key), vote) for key, vote in votes.items()]
            self.hidden.add(passed := Token(transfer, tuple(cast[: network.quorum])))
            self.seen[network.id, passed] = None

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
        forgetful = account.forgetful or "forgetful" in self.lies
        return replace(
            account, entries=tuple(entries), overlooked=tuple(claims), forgetful=forgetful
        )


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
