"""One seeded life of a network: trade, a renewal, and again; then calm, and judgement."""

import asyncio
import gc
import logging
import os
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from random import Random
from unittest import mock

from scripnet.designer.issuance import issue
from scripnet.node.errors import Unpaid
from scripnet.node.membership.publish import publish
from scripnet.protocol import documents, escrow
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import ScripnetError
from sim.machine import VirtualLoop
from sim.renewal.broker import MACHINE, URL, Broker, Machine
from sim.renewal.designer import Designer
from sim.renewal.liar import Liar, Thief
from sim.renewal.oracle import Oracle
from sim.renewal.people import Person
from sim.renewal.stage import staged
from sim.renewal.truth import Truth

SHAPES = [(5, 4)] * 4 + [(4, 4), (6, 4), (6, 5)]  # members, and witnesses among them
RICH = 2000  # tokens, which fit in no one message
CALM = 150.0  # seconds by which all must have caught up
TROUBLED_RUNS, RUNS = 3, 7  # of `renew`, for one renewal
MISHAPS = {None: 10, "kill": 3, "kill at a sync": 4, "stall": 2, "outage": 1.5, "exodus": 1.5}
SELLERS = {None: 8, "new key": 1, "restored": 1}


@dataclass
class Wish:
    """What the designer wants of a renewal."""

    members: list
    supply: float
    thresholds: list[int]  # any of which it would accept
    words: list[str]
    withdraw: bool = False


class World:
    def __init__(self, seed, plan, folder):
        self.random = random = Random(seed)
        rich = plan.get("rich", random.random() < 0.004)
        self.plan = {
            "renewals": random.choice([1] if rich else [1, 2, 2, 3]),
            "liar": random.random() < 0.65,
            "rich": rich,
            **plan,
        }
        self.loop, self.folder, self.net = VirtualLoop(), folder, folder / "net"
        self.truth, self.designer = Truth(self.loop.time), Designer(self)
        self.oracle = Oracle(self)
        self.broker = Broker(random, self.oracle.note_publish)
        self.owners, self.stolen = {}, set()  # people by every key that they have had; keys
        self.to_restore = None  # a seller that loses its wallet after the last renewal
        self.members, self.outsiders, self.liar, self.rich = [], [], None, None
        self.lineage, self.diary, self.tasks, self.timers = [], [], [], []
        # The honest witnesses of the newest network that ran as it was signed, with its archive.
        self.keepers = set()

    @property
    def network(self):
        return self.lineage[-1]

    @property
    def honest(self):
        return [member for member in self.members if member is not self.liar]

    def live(self):
        self.found()
        for to_come in reversed(range(self.plan["renewals"])):
            self.wait(self.trade(self.network))
            self.renew(self.wait(self.wish(is_last=not to_come)), TROUBLED_RUNS)
            self.wait(self.aftermath())
        if self.to_restore:
            self.wait(self.lose_wallet(self.to_restore))
        self.wait(self.catch_up())
        self.wait(self.collect())
        if self.oracle.may_need_correcting():
            self.renew(Wish(self.members, self.supply, [self.threshold], []), 0)
            self.oracle.judge_debts()
            self.wait(self.catch_up())
        self.wait(self.trade_again())
        if self.rich and len(self.lineage) > 1:
            self.wait(self.wake_the_rich())
        self.oracle.judge_members()
        self.raise_faults()

    def found(self):
        random = self.random
        size, pool = random.choice(SHAPES)
        liar = random.randrange(size) if self.plan["liar"] else None
        self.members = [(Liar if i == liar else Person)(self, f"m{i}") for i in range(size)]
        self.liar = None if liar is None else self.members[liar]
        holdings = [random.choice([1, 2])] * size
        if self.plan["rich"]:
            self.rich = Person(self, "rich")  # it sleeps, since its node would be slow
            self.members, holdings = [*self.members, self.rich], [*holdings, RICH]
        cards = {member.name: member.make_key() for member in self.members}
        self.threshold, self.supply = max(holdings) + 30, sum(holdings) / len(holdings)
        names = list(cards)
        network = issue(
            self.net, names, holdings, self.threshold, cards=cards, witnesses=names[:pool]
        )
        self.lineage.append(network)
        self.register = self.read(documents.REGISTER_FILE, documents.Register)
        for member in self.members:
            member.join()
        self.wait(self.wake(self.members))

    async def trade(self, network):
        """The payee often passes a token on, and the liar is often between the two."""
        random, payee = self.random, None
        for _ in range(random.randint(1, 4)):
            if len(awake := [it for it in self.members if it.is_in(network)]) < 2:
                return
            payer = payee if payee in awake and random.random() < 0.7 else random.choice(awake)
            others = [member for member in awake if member is not payer]
            payee = random.choice(others + [self.liar] * 2 * (self.liar in others))
            await asyncio.wait([payer.begin(payer.buy(payee.key.hex(), 2))], timeout=0.5)

    async def wish(self, is_last):
        """Decide what is to change, and who is off meanwhile."""
        random, members, words = self.random, list(self.members), []
        ordinary = [member for member in self.honest if member is not self.rich]
        if len(ordinary) > 4 and random.random() < 0.4:
            members.remove(leaver := random.choice(ordinary))
            ordinary.remove(leaver)
            self.note(f"{leaver.name} is to leave")
        if len(ordinary) < 4 and random.random() < 0.1:
            members.append(newcomer := Person(self, f"m{len(self.owners)}"))
            newcomer.make_key()
        # What befalls the seller of a result that is paid for and not yet opened.
        fate = self.plan.get("seller", random.choices(list(SELLERS), SELLERS.values())[0])
        buyer, seller = await self.interrupt_a_purchase(ordinary) if fate else (None, None)
        if seller and fate == "restored" and is_last:
            buyer.is_away, self.to_restore = True, seller
        elif seller and fate == "new key":
            await self.replace_key(seller)
        elif random.random() < 0.3:
            await self.replace_key(random.choice(ordinary))
        if self.liar in members:
            if "new card" in self.liar.lies and random.random() < 0.5:
                self.liar.make_key()
                self.note("the liar sends a new card")
            if self.liar.is_on:
                await asyncio.wait([self.liar.begin(self.liar.prepare())])
            if len(ordinary) > 2 and self.plan.get("expel", random.random() < 0.15):
                members.remove(self.liar)
                self.note("the liar is expelled")
        if members != self.members or any(member.card for member in members):
            rows = [f"{member.name},{member.card or ''}\n" for member in members]
            (roster := self.folder / "roster.csv").write_text("name,card\n" + "".join(rows))
            words += ["--roster", str(roster)]
        if withdraw := bool(self.plan.get("withdraw")) and not self.rich and random.random() < 0.7:
            self.supply *= random.choice([0.3, 0.5, 0.8, 1])
            words += ["--withdraw", "--supply", str(self.supply)]
        elif not self.rich and random.random() < 0.3:
            self.supply = random.choice([0.5, 2, 3])
            words += ["--supply", str(self.supply)]
        for _ in range(random.choice([0, 0, 1, 2])):
            self.later(random.uniform(0, random.choice([0.05, 0.3, 4])), self.disturb)
        self.send_to_sleep(self.plan.get("off", random.choice([0, 0, 0, 1, 1, 2, 3, 9])))
        return Wish(members, self.supply, [self.threshold], words, withdraw)

    async def interrupt_a_purchase(self, people):
        """A buyer has a power cut once it has the votes. Gives buyer and seller, or Nones."""
        if len(awake := [it for it in people if it.is_in(self.network)]) < 2:
            return None, None
        buyer, seller = self.random.sample(awake, 2)
        purchases, buying = (
            buyer.peer.wallet.purchases,
            buyer.begin(buyer.buy(seller.key.hex(), 0.3)),
        )
        while not buying.done():
            if any(it.paid and not it.finished for it in purchases.rows.values()):
                self.note(f"{buyer.name} pays {seller.name}, and has a power cut")
                buyer.switch_off()
                return buyer, seller
            await asyncio.sleep(0.002)
        return None, None

    async def replace_key(self, member):
        random, witnesses = self.random, self.network.witnesses
        fate = random.choice(["on", "off", "stolen"])
        if fate == "stolen" and self.liar and {member.key, self.liar.key} <= witnesses.keys():
            fate = "off"  # a committee bears only one liar
        member.make_key()
        self.note(f"{member.name} gets a new key; the old one is {fate}")
        if fate != "on":
            member.switch_off()
            member.is_lost = True
        if fate == "stolen":
            self.stolen.add(member.key)
            self.outsiders.append(thief := Thief(member))
            await self.wake([thief])
            if random.random() < 0.5:
                shop = random.choice([it for it in self.members if it is not member])
                await asyncio.wait([thief.begin(thief.buy(shop.key.hex(), 0.5))])
            await asyncio.wait([thief.begin(thief.prepare())])

    def disturb(self):
        """Something happens to one member while `renew` runs."""
        random = self.random
        member, other = random.sample([it for it in self.members if it is not self.rich], 2)
        if member.node:
            member.begin(member.buy(other.key.hex(), 2))
        victim, draw = random.choice([member, other, random.choice(self.members)]), random.random()
        if draw < 0.4 and victim.node:
            self.note(f"{victim.name} has a power cut")
            self.later(random.uniform(0, 0.06), victim.switch_off)
            self.later(random.uniform(0.1, 5), lambda: self.switch_on([victim]))
        elif draw < 0.5 and victim.node and victim is not self.liar:
            self.note(f"{victim.name}'s disk is full")
            victim.fill_disk(True)
            self.later(random.uniform(0.1, 5), victim.free_disk)

    def renew(self, wish, troubled):
        """Run `renew` until it has ended well, and do as it says whenever it stops."""
        random, designer = self.random, self.designer
        first, words = len(designer.runs), wish.words
        force = self.plan.get("force", random.random() < 0.15) and troubled > 0
        self.broker.loss = random.choice([0, 0, 0, 0.05]) if troubled else 0
        for attempt in range(RUNS):
            mishap = self.mishap() if attempt < troubled else {}
            run = designer.renew([*words, *["--force"] * force], **mishap)
            self.note(f"renew {' '.join(run.words)}: {run.ending}\n{run.said}")
            if run.signed:
                renewal = self.judge(wish, designer.runs[first:])
            self.raise_faults()
            if self.is_over(first):
                break
            self.oracle.seen.update([run.ending])
            calm = attempt >= troubled, attempt + 1 >= troubled
            words, force = self.wait(self.go_on(run, wish, *calm))
        else:
            self.oracle.require(False, "stuck: renew cannot be finished with everyone online")
            self.raise_faults()
        self.broker.loss = 0
        self.wait(self.take_effect(wish, renewal))

    def is_over(self, first):
        """It may have been killed with nothing left to do."""
        signed = any(run.signed for run in self.designer.runs[first:])
        return signed and not self.designer.is_unfinished

    def mishap(self):
        random, broker = self.random, self.broker
        kind = self.plan.get("mishap", random.choices(list(MISHAPS), MISHAPS.values())[0])
        self.note(f"mishap: {kind}")
        if kind == "kill":
            return {"kill_after": random.uniform(0.001, random.choice([0.3, 0.3, 5]))}
        if kind == "kill at a sync":
            return {"kill_at_sync": random.randrange(14)}
        if kind is None:
            return {}
        seconds = random.choice([1, 5, 13, 13, 40])
        trouble = {
            "stall": lambda: broker.stall(seconds),
            "outage": lambda: broker.go_down(seconds),
            "exodus": lambda: self.send_to_sleep(random.choice([2, 3, 9])),
        }[kind]
        if random.random() < 0.6:
            return {"after_yes": trouble}
        self.later(random.uniform(0, 0.3), trouble)
        return {}

    async def go_on(self, run, wish, was_calm, in_calm):
        """Between two runs. Gives the next one's options, and whether it is forced."""
        random = self.random
        # It forces for certain only when nobody is left to wait for.
        force = "--force" in run.said and (was_calm or (not in_calm and random.random() < 0.5))
        force = force or (was_calm and run.forced)
        if in_calm:
            self.calm()
        if in_calm or (run.ending == "stopped" and not force):
            self.broker.recover()
            await self.wake(self.members)
        elif run.ending == "killed" and random.random() < 0.4:
            self.send_to_sleep(random.choice([2, 9]))
        await asyncio.sleep(random.uniform(0.1, 1.5))
        if not self.designer.is_unfinished:
            return wish.words, force
        if not in_calm and random.random() < 0.2:
            wish.thresholds.append(self.threshold + 1)
            return ["--threshold", str(self.threshold + 1)], force
        return random.choice([wish.words, []]), force

    def judge(self, wish, runs):
        renewal = self.read(f"{documents.RENEWALS}/{len(self.lineage)}", documents.Renewal)
        cheats = self.oracle.judge(self.network, self.register, renewal, runs, wish)
        wish.members = [member for member in wish.members if member not in cheats]
        return renewal

    async def take_effect(self, wish, renewal):
        self.lineage.append(Network(renewal.succession.charter))
        self.register, self.threshold = renewal.register, self.network.charter.threshold
        self.outsiders += [member for member in self.members if member not in wish.members]
        self.members = list(wish.members)
        await asyncio.sleep(0.2)
        witnesses = [it for it in self.honest if it.key in self.network.witnesses]
        self.keepers = {witness for witness in witnesses if witness.is_in(self.network)}
        for outsider in self.outsiders:
            outsider.switch_off()
        for member in [it for it in self.members if it.card]:
            member.join()
            self.switch_on([member])

    async def aftermath(self):
        """The designer has gone. The broker may lose what it was given, and some wake."""
        random = self.random
        if self.liar in self.members:
            self.liar.vandalise()
        if random.random() < 0.3:
            self.note("the broker loses its retained messages")
            self.broker.forget(*self.broker.kept)
            # A witness whose line has just lost the archive is left with nowhere to get it.
            for witness in list(self.keepers):
                archive = getattr(witness.peer, "archive_keeper", None)  # release 2 has none
                if archive and not archive.is_complete:
                    self.oracle.seen.update(archive_missed=1)
                    self.keepers.discard(witness)
        await asyncio.sleep(0.05)
        await self.wake([member for member in self.members if random.random() < 0.6])
        await self.trade(self.lineage[-2])  # among those who have not heard of the renewal

    async def lose_wallet(self, member):
        self.note(f"{member.name} loses its wallet, and runs restore")
        self.oracle.seen.update(restored=1)
        self.keepers.discard(member)
        member.lose_wallet()

    async def catch_up(self):
        """Everyone is on, and the designer away, unless no witness has the last renewal."""
        self.calm()
        for member in self.members:
            member.is_away = False
        await self.wake(self.members)
        awake = [member for member in self.honest if member is not self.rich]

        def all_there():
            return all(member.is_in(self.network) for member in awake)

        if not self.keepers and not await self.until(all_there, 3):
            self.note("the designer runs publish")
            self.oracle.seen.update(published=1)
            MACHINE.set(Machine("designer"))
            await publish(self.net, URL)
        await self.until(all_there, CALM)
        for member in awake:
            self.oracle.require(member.is_in(self.network), f"stranded: {member.name}")
        self.raise_faults()

    async def collect(self):
        for member in (it for it in self.honest if it.node):
            await member.finish_buying()
            for purchase in list(member.peer.wallet.purchases.rows.values()):
                if purchase.offer and self.can_be_opened(purchase.transfer):
                    await member.begin(self.claim(member, purchase))
        self.raise_faults()

    def can_be_opened(self, transfer):
        """Whether an honest seller runs with the key that was paid, or else enough witnesses do."""
        running = {member.key for member in self.honest if member.node}
        if transfer.owner in running:
            return True
        signed = self.truth.transfers
        network = next(it for it in self.lineage if transfer in signed[it.id, transfer.serial])
        witnesses = running.intersection(network.committee(transfer.serial))
        is_member = self.owners[transfer.owner] in self.honest
        return is_member and len(witnesses) >= escrow.needed(network)

    async def claim(self, member, purchase):
        try:
            await member.node.collect(purchase.id.hex(), timeout=CALM)
            self.oracle.seen.update(collected=1)
        except Unpaid:
            self.oracle.seen.update(undone=1)
            self.oracle.judge_undone(member, purchase.transfer)
        except ScripnetError as error:
            self.oracle.require(False, f"result: {member.name} cannot claim it: {error}")

    async def trade_again(self):
        awake = [member for member in self.honest if member.node]
        if payer := next((member for member in awake if member.peer.wallet.tokens), None):
            payee = next(member for member in awake if member is not payer)
            bought = await payer.begin(payer.buy(payee.key.hex(), CALM))
            self.oracle.require(bought, f"stuck: {payer.name} cannot spend")

    async def wake_the_rich(self):
        self.rich.switch_on()
        await self.until(lambda: self.network.id in self.rich.networks, CALM)
        self.oracle.require(self.network.id in self.rich.networks, "stranded: rich")

    def calm(self):
        self.broker.recover()
        self.broker.loss = 0
        for timer in self.timers:
            timer.cancel()
        for member in self.members:
            member.free_disk()

    def send_to_sleep(self, most):
        sleepers = self.random.sample(self.members, min(most, len(self.members)))
        self.note(f"off: {[member.name for member in sleepers]}")
        for member in sleepers:
            member.switch_off()

    def switch_on(self, people):
        people = [it for it in people if not (it.is_on or it.is_lost or it.is_away)]
        people = [it for it in people if it is not self.rich]
        for person in people:
            if person not in self.outsiders or isinstance(person, Thief):
                self.note(f"on: {person.name}")
                person.switch_on()
        return people

    async def wake(self, people):
        woken = self.switch_on(people)
        await self.until(lambda: all(person.node for person in woken), 1)

    async def until(self, holds, within):
        deadline, pause = self.loop.time() + within, 0.05
        while not holds() and self.loop.time() < deadline:
            await asyncio.sleep(pause)
            pause *= 1.5
        return holds()

    def deal(self, honestly, keyring, *rest):
        shares, dealer = honestly(keyring, *rest), self.owners[keyring.identity.key]
        return dealer.shares(shares) if dealer is self.liar else shares

    def later(self, seconds, action):
        self.timers.append(self.loop.call_later(seconds, action))

    def spawn(self, work, context):
        self.tasks.append(task := self.loop.create_task(work, context=context))
        return task

    def wait(self, work):
        return self.loop.run_until_complete(work)

    def read(self, name, kind):
        return documents.load((self.net / name).read_bytes(), kind)

    def note(self, what):
        self.diary.append(f"{self.loop.time():7.2f} {what}".replace(str(self.folder), "."))

    def raise_faults(self):
        for task in self.tasks:
            if task.done() and not task.cancelled():
                task.result()
        self.oracle.raise_faults()

    async def end(self):
        for timer in self.timers:
            timer.cancel()
        for person in (*self.owners.values(), *self.outsiders):
            person.switch_off()
        await asyncio.gather(*self.tasks, return_exceptions=True)


def run(seed, **plan):
    """Live one seed. Raises Violation if a promise fails or the product raises unexpectedly.

    `plan` fixes what the seed would choose: `renewals`, `liar`, `lies`, `rich`, `mishap`, `force`,
    `expel`, `seller` (one of `SELLERS`), or `off`, the number who sleep through each renewal.
    """
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # wallets sync at every commit
    with ExitStack() as stack:
        gc.disable()  # a world is garbage only once it has ended
        stack.callback(gc.enable)
        world = World(
            seed, plan, Path(stack.enter_context(tempfile.TemporaryDirectory(dir=memory)))
        )
        stack.enter_context(staged(world))
        stack.enter_context(_errors_as_faults(world))
        stack.callback(world.loop.close)
        stack.callback(lambda: world.wait(world.end()))
        try:
            world.live()
        except Exception as error:
            error.add_note(f"seed {seed}: plan {world.plan}, lies {world.liar and world.liar.lies}")
            error.diary = world.diary
            raise
    return world


def _errors_as_faults(world):
    def note(record):
        if record.exc_info or "can trade no more" not in record.getMessage():
            world.oracle.faults.append(handler.format(record))

    log, handler = logging.getLogger("scripnet"), logging.Handler(logging.ERROR)
    handler.emit = note
    world.loop.set_exception_handler(
        lambda _, details: log.error(details["message"], exc_info=details.get("exception"))
    )
    return mock.patch.multiple(log, handlers=[handler], propagate=False)
