"""A world that is renewed in mid-storm, by a designer that may be killed at any point."""

import asyncio
from contextlib import asynccontextmanager, suppress
from unittest import mock

from scripnet.designer import disk
from scripnet.designer.members import Member as Listed
from scripnet.designer.members import write
from scripnet.designer.renewal.intent import Wishes
from scripnet.designer.renewal.renewing import Hands, renew
from scripnet.node.errors import Unpaid
from scripnet.node.renewing.inquiry import inquiring
from scripnet.node.renewing.moving import move
from scripnet.protocol import documents
from scripnet.protocol.allotments import allot
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import decode, digest
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.sealing import Keyring
from sim import adapter
from sim.liar import Liar
from sim.machine import Disk, Link
from sim.member import Member
from sim.world import CALM, STORM, World


class Killed(Exception):
    pass


class Follower(Member):
    """Liars stay behind, and go on trying their luck under the old charter."""

    def keyring(self):
        return Keyring(Network(self.grant.charter), self.identity, self.grant.member)

    @property
    def has_moved(self):
        return self.grant.charter != self.world.network.charter

    async def start(self):
        if not (self.peer or self.switched_off):
            await super().start()
            if self.peer and not self.forger:
                self.timer = self.world.spawn(self.follow(self.peer))

    def crash(self, downtime=None):
        if self.peer and not self.forger and self.timer is not asyncio.current_task():
            self.timer.cancel()
        super().crash(downtime)

    async def follow(self, peer):
        settlement, grant = await peer.heir.wait()
        self.crash()
        if grant is None:
            self.switched_off = True
            return
        fresh = Disk(self.image, lambda disk: disk.db.execute("COMMIT"))
        wallet = adapter.wallets.Wallet(adapter.Database(fresh, self.name))
        move(wallet, peer.post.network, settlement, grant)
        if self.world.random.random() >= self.world.disk_faults:  # else it dies before the commit
            wallet.database.commit()
            self.image = fresh.db.serialize()
            self.grant = decode(wallet.meta.get(adapter.wallets.GRANT), documents.Grant)
            assert sorted(wallet.tokens) == [token.serial for token in grant.tokens]
        wallet.database.close()
        await self.start()

    async def buy(self, server, timeout):
        with suppress(Unpaid):
            await super().buy(server, timeout)

    async def collect(self):
        purchases = self.peer.wallet.purchases
        undone = [p for _, p in purchases.items() if p.failure == "spent"]
        self.world.undone |= {p.offer for p in undone if self.peer.wallet.earlier(p)}
        await super().collect()


class Renewed(World):
    member = Follower

    def __init__(self, seed, plan):
        super().__init__(seed, {"trade": False, "files": None, "loss": None, **plan})
        self.plan.setdefault("quorum", True)  # the designer waits for one of each committee
        self.needs_folder, self.undone, self.renewals, self.signed = True, set(), [], set()
        self.leaver = self.random.choice([None, None, *self.members[self.network.quorum :]])
        committed = self.oracle.committed
        self.oracle.committed = lambda it, wallet: it.has_moved or committed(it, wallet)

    async def go_through_the_plan(self):
        self.found()
        self.cheats = [Liar(self, member) for member in self.liars.values()]
        for liar in self.cheats:
            liar.start()
        names = [Listed(member.name) for member in self.members if member is not self.leaver]
        designer = self.spawn(self.design(Wishes(names), self.random.uniform(0.5, STORM - 1)))
        await self.storm()
        await self.calm()
        await designer
        for liar in self.cheats:
            liar.rest()
        await self.follow_and_judge()
        if self.overlooked or self.random.random() < 0.1:
            await self.make_good()
        await self.trade_again()

    def found(self):
        (net := self.folder / "net").mkdir()
        designer, members = Identity(bytes(32)), []
        for serial, member in enumerate(self.members):
            allotment = allot(self.network, designer, member.grant.member.card, serial, 1)
            members.append(documents.Registered(allotment, own_key=False))
        write(net / documents.CHARTER_FILE, documents.CharterDocument(self.network.charter))
        write(net / documents.DESIGNER_FILE, documents.KeyDocument(bytes(32)))
        write(net / documents.REGISTER_FILE, documents.Register(tuple(members)))

    async def calm(self):
        self.relay.loss = self.relay.repeats = self.relay.delay = self.disk_faults = 0
        self.relay.cut_off = set()
        for timer in self.timers:
            timer.cancel()
        await asyncio.sleep(0.001)
        for member in self.honest:
            await member.start()

    async def design(self, wishes, wait, risk=None):
        """Run `renew` again and again, as a person would, until it has ended once."""
        await asyncio.sleep(wait)
        random, hands = self.random, Hands(self.connect, _yes, _nothing)
        risk = random.choice([0, 0.5, 0.8]) if risk is None else risk
        while True:
            doomed = random.random() < risk
            by_disk = doomed and random.random() < 0.5

            def sync(path, by_disk=by_disk):
                if by_disk and random.random() < 0.15:
                    raise Killed

            with (
                suppress(Killed, TimeoutError),
                mock.patch.multiple(disk, sync=sync, sync_tree=sync),
            ):
                async with asyncio.timeout(random.expovariate(1) if doomed else None):
                    await renew(self.folder / "net", wishes, hands)
            net = self.folder / "net"
            last = net / documents.RENEWALS / str(len(self.renewals) + 1)
            if last.exists() and not (net / documents.RENEWING_FILE).exists():
                return self.renewals.append(documents.load(last.read_bytes(), documents.Renewal))
            await asyncio.sleep(random.uniform(0, 2))

    @asynccontextmanager
    async def connect(self, network, designer):
        link = Link(self.relay, "designer")
        async with inquiring(network, designer, link, self.random, 30) as inquiry:
            take, announce = inquiry.take, inquiry.announce

            async def insist(ledger, members, awaited=None):
                missed = 0 if self.renewals else self.random.choice([0, 0.3, 0.7])
                await take(ledger, [m for m in members if self.random.random() >= missed], awaited)
                while awaited is not None and self.wants_quorum and not _has_quorums(ledger):
                    late = self.random.choice(members)
                    await take(ledger, [late], {late.card.key})

            async def note(packets):
                self.signed.add((network.id, packets[inquiry._post.topics.succession]))
                await announce(packets)

            inquiry.take, inquiry.announce = insist, note
            inquiry.reaches_new_topics = _yes
            yield inquiry

    @property
    def wants_quorum(self):
        return self.plan["quorum"] and not self.renewals

    async def follow_and_judge(self):
        renewal, oracle = self.renewals[0], self.oracle
        oracle.require(len(self.signed) == 1, 1, "a charter has two successors")
        self.stayers = [member for member in self.honest if member is not self.leaver]
        await self.arrive(renewal)
        await oracle.eventually(self.judge_purchases, CALM)
        owners = {s: each.member for each in renewal.settlements for s in each.kept}
        kept = sum(len(each.kept) for each in renewal.settlements)
        oracle.require(len(owners) == kept, 1, "a token was settled on two members")
        self.overlooked = []
        for serial in range(len(self.minted)):
            self.judge_token(renewal, serial, owners.get(serial))
        oracle.raise_faults()

    async def arrive(self, renewal):
        """As `publish` does, for a broker that has lost what it was given."""
        for topic, packet in renewal.packets().items():
            self.relay.route("designer", topic, packet, True)

        async def all_there():
            charters = {member.grant.charter for member in self.stayers if member.peer}
            there = charters == {renewal.succession.charter} and all(m.peer for m in self.stayers)
            self.oracle.demand(there, 2, "a member does not follow")

        await self.oracle.eventually(all_there, CALM)

    def judge_token(self, renewal, serial, owner):
        """It is its last honest holder's, unless that one's own payment was settled."""
        oracle = self.oracle
        hop = max((h for s, h in oracle.owned if s == serial), default=None)
        if hop is None or (holder := oracle.owned[serial, hop].owner) == self.leaver_key:
            return
        rightful, onward = holder, oracle.signed.get((serial, hop + 1))
        if onward and not any(digest(offer) == onward.offer for offer in self.undone):
            rightful = onward.owner
        if rightful == owner or rightful in self.liars or rightful == self.leaver_key:
            return
        twice = any(s == serial and h >= hop for s, h in oracle.signed_twice)
        if serial in renewal.unsure and (twice or not self.plan["quorum"]):
            self.overlooked.append((serial, rightful))
        else:
            oracle.require(False, 1, f"token {serial} is lost in the renewal")

    @property
    def leaver_key(self):
        return self.leaver and self.leaver.key

    async def judge_purchases(self):
        oracle, staying = self.oracle, {member.key for member in self.stayers}
        paid = {each for settlement in self.renewals[0].settlements for each in settlement.paid}
        earned = {transfer.offer for transfer in oracle.owned.values()}
        for member in self.stayers:
            await member.collect()
        for offer, client in oracle.bought.items():
            if client.key not in staying or offer.server.key not in staying:
                continue
            transfer = oracle.signed[offer.serial, offer.hop]
            settled = digest(transfer) in paid or transfer.offer in earned
            got = oracle.delivered.get(offer.request) == oracle.expected[offer.request]
            oracle.demand(got or offer in self.undone, 3, f"{client.name} cannot claim its result")
            if self.plan["quorum"]:
                oracle.demand(got == settled, 3, f"{client.name}'s result and payment disagree")

    async def make_good(self):
        """A second renewal, with no top-up, gives everyone what they hold or were owed."""
        due = sum(len(member.grant.tokens) for member in self.stayers) + len(self.overlooked)
        await self.design(Wishes(supply=1e-9), 0, risk=0)
        await self.arrive(self.renewals[1])
        found = sum(len(member.grant.tokens) for member in self.stayers)
        repaid = sorted(serial for _, serial in self.renewals[1].repaid)
        owed = [serial for serial, _ in self.overlooked]
        self.oracle.require(repaid == owed, 1, f"tokens {repaid} were made good, not {owed}")
        self.oracle.require(found == due or not due, 1, f"{found} tokens are left of {due}")

    async def trade_again(self):
        await asyncio.gather(*(job for m in self.stayers for job in m.jobs), return_exceptions=True)
        network = self.stayers[0].peer.post.network
        honest = {member.key for member in self.stayers}
        for client in self.stayers:
            seats = (network.committee(serial) for serial in client.peer.wallet.tokens)
            if any(len(honest.intersection(each)) >= network.quorum for each in seats):
                server = next(member for member in self.stayers if member is not client)
                order = adapter.Order("shout", b"again", server.key.hex())
                try:
                    assert await client.peer.client.request(order, CALM) == b"AGAIN"
                except ScripnetError as error:
                    self.oracle.fail("guarantee 2", f"{client.name} cannot spend: {error}")
                return


def _has_quorums(ledger):
    network = ledger.network
    counts = (len(ledger.heard.intersection(network.committee(s))) for s in ledger.tokens)
    return min(counts) >= network.quorum


async def _yes(*_):
    return True


async def _nothing():
    pass
