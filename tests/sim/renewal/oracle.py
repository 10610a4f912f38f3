"""Judges each renewal by what really happened, and by what `renew` printed.

It reads the settlements, since members act on them, but uses none of the product's reckoning.
"""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from fractions import Fraction

from scripnet.protocol.charter import Network
from scripnet.protocol.tokens import Transfer
from sim.oracle import Violation
from sim.renewal.liar import MadeUpKey

ENTRY = 1000  # bytes, more than NET/heard takes for a transfer and its votes
PROOF = 5000


@dataclass
class Doubt:
    """A token that was withheld, or settled on too few accounts. It may be made good later."""

    network: Network
    minted: Transfer
    given: object  # the person who last got a token for it, or None
    withheld: bool
    owed: object  # the person who had it in its wallet and must end with it, or None
    payers: set  # the people who signed for it twice, if it has gone to nobody
    is_void: bool  # it was dropped for good


class Oracle:
    def __init__(self, world):
        self.world, self.truth = world, world.truth
        self.faults = []
        self.seen = Counter()  # the rarer cases, so that a test can tell that they come up
        self.doubts = {}  # by network and serial
        self._granted = {}  # by network and key
        self._arrivals = []
        self._shortfalls = []  # told only at the end, so that they hide no later gain
        # Tokens that were given to someone who had spent them, and have been made good since.
        self._may_owe, self._must_owe = Counter(), Counter()
        self._undone = set()  # transfers whose payers kept the token, or can be made good
        self._kept = defaultdict(list)  # by person, the networks and serials that it got tokens for
        self._successions = defaultdict(set)  # by topic

    def require(self, holds, what):
        if not holds:
            self.faults.append(what)

    def raise_faults(self):
        if self.faults:
            raise Violation("\n".join(list(dict.fromkeys(self.faults))[:8]))

    def note_publish(self, source, topic, payload):
        if source == "designer" and topic.endswith("/succession"):
            self._successions[topic].add(payload)
            self.require(len(self._successions[topic]) == 1, "a charter has two successors")

    def judge_arrival(self, person, network, holding):
        self._arrivals.append((person.name, (network.id, person.key), holding))

    def judge_saved_accounts(self, text):
        """No account takes more room than the transfers that were really signed."""
        size = max(map(len, text.splitlines()), default=0)
        room = PROOF + ENTRY * sum(map(len, self.truth.transfers.values()))
        self.require(size <= room, f"size: the designer keeps {size} bytes of one account")

    def judge_members(self):
        self.faults += self._shortfalls
        self.seen.update(opened=len(self.truth.opened))
        late = set().union(*map(self.truth.late_voters, self.world.lineage))
        for key in sorted(late - self.world.stolen):
            person = self.world.owners[key]
            self.require(person is self.world.liar, f"{person.name} voted after its last account")
        for name, place, holding in self._arrivals:
            granted = self._granted[place]
            self.require(holding == granted, f"loss: {name} arrives with {holding} of {granted}")

    def judge(self, network, register, renewal, runs, wish):
        """`runs` are those up to the one that signed. Gives those who were dropped for fraud."""
        world, owners = self.world, self.world.owners
        successor = Network(renewal.succession.charter)
        holdings = {}
        for allotment in (member.allotment for member in renewal.register.members):
            key, tokens = allotment.member.card.key, len(allotment.mints)
            holdings[owners[key]] = self._granted[successor.id, key] = tokens
        hearing = Hearing(self, network, renewal, runs)
        cheats = self._judge_roster(hearing, renewal, holdings, wish)
        given = {}
        for settlement in renewal.settlements:
            for serial in settlement.kept:
                self.require(serial not in given, f"supply: token {serial} is settled twice")
                given[serial] = owners[settlement.member]
        repaid = self._judge_repayments(hearing, renewal)
        minted = [t.transfer for each in register.members for t in each.allotment.tokens(network)]
        given = self._undelivered(network, minted, renewal, runs) | given
        kept = Counter(given.values())
        for first in minted:
            self._judge_token(hearing, first, given.get(first.serial), holdings)
        report = runs[-1].said.partition("Renewed:")[2]  # empty if it was killed before that
        added = self._judge_holdings(holdings, kept + repaid, wish, report)
        if wish.withdraw:
            shown = any(re.search("Would give up|Nothing is withdrawn", run.said) for run in runs)
            self.require(shown, "options: tokens may be withdrawn, and nobody was shown whose")
        if "Running nodes follow" in report:
            found = [sum(holdings.values()), kept.total(), len(renewal.repaid), added]
            self._judge_report(report, found, len(minted) - kept.total())
        self.seen.update(renewals=1, forced=runs[-1].forced, cheats=len(cheats))
        world.raise_faults()
        return cheats

    def may_need_correcting(self):
        doubts, liar = self.doubts.values(), self.world.liar
        if liar in self.world.members and (liar.hidden or "claims" in liar.lies):
            return bool(doubts)
        return any({it.owed, self._claimant(it)} - {None, it.given} for it in doubts)

    def judge_debts(self):
        """After a renewal that heard everyone."""
        for (_, serial), doubt in self.doubts.items():
            if (owed := self._claimant(doubt)) not in (None, doubt.given):
                which = ", which the liar has" if doubt.given and doubt.given.lies else ""
                what = f"loss: {owed.name} is never made good for token {serial}{which}"
                self.require(False, what)

    def judge_undone(self, payer, transfer):
        """A payer that is told that nothing was paid must have kept its token."""
        # One that had not heard of the renewal may have signed the transfer after it.
        kept = (self.truth.transfers[place] for place in self._kept[payer])
        is_kept = transfer in self._undone or any(transfer in signed for signed in kept)
        self.require(is_kept, f"result: {payer.name} has neither its result nor its token")

    def _undelivered(self, network, minted, renewal, runs):
        """By serial, the owners of tokens that fit in no settlement, and wait in the register."""
        given, successor = {}, Network(renewal.succession.charter)
        for settlement in (each for each in renewal.settlements if each.allotment):
            place, sent = (successor.id, settlement.member), len(settlement.allotment.mints)
            if sent < self._granted[place]:
                person, self._granted[place] = self.world.owners[settlement.member], sent
                told = any(f"{person.name} holds more than one message" in it.said for it in runs)
                self.require(told, f"loss: {person.name} is sent only {sent} tokens, unannounced")
                lasts = (self.truth.story(network, first)[0][-1] for first in minted)
                given |= {last.serial: person for last in lasts if last.owner == settlement.member}
        return given

    def _claimant(self, doubt):
        """Who must be made good. Only a member that still has the wallet can show what was in it.

        One that had not heard of the renewal may have spent the token in the old network, and the
        debt is then to its next owner.
        """
        passed, onward = self.truth.story(doubt.network, doubt.minted)
        owed, last, owners = doubt.owed, passed[-1], self.world.owners
        if last in self.truth.opened and last not in self.truth.holdings:
            # The seller has never seen the token, so a witness that gave a share must show it.
            keepers = [owners[key] for key in self.truth.opened[last]]
            is_kept = any(self._has_wallet(it, doubt.network) for it in keepers)
            seller = owners[last.owner]
            return seller if is_kept and seller in self.world.members else None
        if last in self.truth.opened:
            owed = self._honest_holder(last, onward)
        elif owed and owners[last.owner] is not owed:
            owed = self._honest_holder(last, onward)
            self.seen.update(debts_moved=bool(owed))
        return owed if self._has_wallet(owed, doubt.network) else None

    def _has_wallet(self, person, network):
        return person in self.world.members and network.id in person.networks

    def _honest_holder(self, last, onward):
        """The honest person who has the token in its wallet and keeps its key, if there is one."""
        holder = self.world.owners[last.owner]
        has_it = last in self.truth.holdings and not onward and not holder.lies
        return holder if has_it and not holder.card and holder.key == last.owner else None

    def _judge_roster(self, hearing, renewal, holdings, wish):
        owners = self.world.owners
        cheats = [person for person in wish.members if person not in holdings]
        for person in cheats:
            self.require("cheats" in person.lies, f"loss: {person.name} is dropped for nothing")
        for person in (owners[key] for key in hearing.accused):
            self.require(person not in holdings, f"gain: {person.name} stays, a proven cheat")
        self.require(set(holdings) <= set(wish.members), "options: a leaver stays")
        keys = {member.allotment.member.card.key for member in renewal.register.members}
        for person in holdings:
            replaced = person.card and person.key in keys
            self.require(not replaced, f"options: {person.name} keeps its old key")
        threshold = renewal.succession.charter.threshold
        self.require(threshold in wish.thresholds, f"options: the threshold is {threshold}")
        return cheats

    def _judge_token(self, hearing, minted, given, staying):
        network, serial, owners = hearing.network, minted.serial, self.world.owners
        passed, onward = self.truth.story(network, minted)
        last = passed[-1]
        rightful = [owners[last.owner]]
        # A transfer that a stolen key signed counts only if it could have had a quorum.
        stolen = last.owner in self.world.stolen
        rightful += (owners[it.owner] for it in onward if not stolen or hearing.may_pass(it))
        is_shown = last in hearing.shown or not last.hop
        if owners[last.owner] not in staying and not is_shown:  # a payment to a leaver is undone
            rightful.append(owners[last.payer])
        # Of two transfers that its payer signed, nobody may be able to tell which one passed.
        signed = self.truth.transfers[network.id, serial]
        rivals = [it for it in signed if it.hop == last.hop and it != last and not is_shown]
        disputed = any(map(hearing.may_pass, rivals)) or sum(map(hearing.may_pass, onward)) > 1
        is_dropped = given is None and (
            owners[last.owner] not in staying
            or any(owners[it.owner] not in staying and it in hearing.tokens for it in onward)
            or any(
                isinstance(owners[it.owner], MadeUpKey) for it in filter(hearing.may_pass, onward)
            )
        )
        is_right = given in rightful or is_dropped
        is_guess = hearing.is_thin(serial) and hearing.may_guess(serial, last)
        to_a_leaver = is_guess and any(owners[it.owner] not in staying for it in passed)
        withheld = given is None and not (is_dropped or to_a_leaver)
        if not (is_right or (withheld and disputed) or is_guess):
            gets = given.name if given else "nobody"
            topic = "gain" if given and given.lies else "loss"
            self.require(False, f"{topic}: {rightful[0].name}'s token {serial} goes to {gets}")
        self._kept[given].append((network.id, serial))
        for transfer in signed:
            if transfer.hop and (given is owners[transfer.payer] or withheld or is_guess):
                self._undone.add(transfer)
        if withheld or disputed or hearing.is_thin(serial):
            owed = self._honest_holder(last, onward)
            payers = set() if given else {owners[key] for key in hearing.double_signers(serial)}
            is_made_up = bool(payers) and all(isinstance(it, MadeUpKey) for it in payers)
            is_void = is_made_up and not hearing.is_thin(serial)
            doubt = Doubt(network, minted, given, withheld, owed, payers, is_void)
            self.doubts[network.id, serial] = doubt
            self.seen.update(withheld=withheld, astray=not is_right and bool(given), void=is_void)

    def _judge_repayments(self, hearing, renewal):
        """By person, the tokens that were made good. Who had got them before now owes them."""
        repaid, owners = Counter(), self.world.owners
        for place in renewal.repaid:
            doubt, claim = self.doubts.get(place), hearing.claim_for(place)
            passed = self.truth.story(doubt.network, doubt.minted)[0] if doubt else []
            if claim not in passed or owners[claim.owner] is doubt.given:
                self.require(False, f"gain: token {place[1]} is made good, and nobody was owed it")
                continue
            if doubt.is_void:
                self.require(False, f"gain: token {place[1]} comes back from a made-up key")
            if doubt.given:
                had_it = any(owners[it.owner] is doubt.given for it in passed)
                signed = self.truth.transfers[place]
                twice = [it for it in signed if it not in passed and it.hop <= claim.hop]
                payers = {owners[it.payer] for it in twice if owners[it.owner] is doubt.given}
                self._may_owe.update({doubt.given, *payers})
                self._must_owe.update([doubt.given] if had_it and not payers else [])
            doubt.given, doubt.withheld, doubt.payers = owners[claim.owner], False, set()
            repaid[doubt.given] += 1
            self._kept[doubt.given].append(place)
            self.seen.update(repaid=1)
        return repaid

    def _judge_holdings(self, holdings, due, wish, report):
        """`due` is what was kept or made good. Gives how many tokens were added."""
        least, most = due - self._may_owe, due - self._must_owe
        self._may_owe, self._must_owe = self._may_owe - due, self._must_owe - due
        total = sum(holdings.values())
        # A withdrawal leaves everyone the same share of its tokens, to within one.
        # A token that was signed for twice counts as its payer's, for as long as that is a member.
        staying, wanted = set(holdings), round(wish.supply * len(holdings))
        perhaps_frozen = [it for it in self.doubts.values() if it.payers & staying]
        sheltered = Counter(payer for it in perhaps_frozen for payer in it.payers if wish.withdraw)
        self._may_owe += sheltered
        left, wealth = max(1, wanted), most.total() + len(perhaps_frozen)
        lowest = min(Fraction(left, wealth or 1), 1) if wish.withdraw else 1
        highest = Fraction(left, least.total()) if least.total() > left else None
        for person, holding in holdings.items():
            owed = math.floor(least[person] * lowest) - sheltered[person]
            self.require(holding >= owed, f"loss: {person.name} gets {holding} tokens of {owed}")
            if wish.withdraw and highest and holding > math.ceil(most[person] * highest):
                self.require(False, f"gain: {person.name} keeps {holding} of {most[person]}")
        frozen = [it for it in perhaps_frozen if it.withheld and it.payers <= staying]
        target = max(1, wanted - len(frozen))
        before = due.total() - _figure_after(report, "Taken back")
        if report:
            self.require(least.total() <= before, "supply: renew takes back too much")
        limit = left if wish.withdraw else max(target, before)
        if "Running nodes follow" in report:
            said, gone = _figure_after(report, "Withdrawn"), max(0, before - total)
            self.require(said == gone, f"supply: {gone} tokens were withdrawn, not {said}")
        self.seen.update(withdrawn=bool(wish.withdraw and highest))
        if wish.withdraw and highest:
            self.seen.update(
                withdrawn_from_a_liar=due[self.world.liar]
                > holdings.get(self.world.liar, math.inf),
                withdrawn_from_a_sleeper=any(
                    due[it] > holdings[it] and not it.node for it in holdings
                ),
            )
        self.require(total <= limit, f"supply: there are {total} tokens, and should be {limit}")
        if total < (floor := wanted - len(perhaps_frozen)):
            self._shortfalls.append(f"supply: there are only {total} tokens of {floor}")
        if (liar := self.world.liar) in holdings:
            level = 0  # to which the poorest would be topped up
            while sum(max(least[it], level) for it in holdings) < target + len(frozen):
                level += 1
            hidden = sum(it.payers == {liar} for it in frozen)
            fair = max(most[liar], level - hidden, total == 1)
            self.require(holdings[liar] <= fair, f"gain: the liar has {holdings[liar]}, not {fair}")
        return max(0, total - before)

    def _judge_report(self, report, found, gone):
        said = [_figure(report, it) for it in (r"tokens?\.", "kept", "made good", "added")]
        self.require(said == found, f"supply: renew said {said}, and it is {found}")
        dropped, held_back = _figure(report, "dropped"), _figure_after(report, "held back")
        told = dropped + held_back
        self.require(gone == told, f"supply: {gone} tokens are gone, and renew said {told}")


class Hearing:
    """What reached the designer about one network, and what it was shown before its yes."""

    def __init__(self, oracle, network, renewal, runs):
        self.network, self._truth, self._world = network, oracle.truth, oracle.world
        world, pages = oracle.world, oracle.truth.accounts[network.id]
        counted = {each.member for each in renewal.settlements if each.heard}
        counted |= {key for where, key in oracle.truth.prompt if where == network.id}
        honest = {key for key in counted if not world.owners[key].lies} - world.stolen
        last = [(key, page) for key, closing, page in pages if closing and key in honest]
        self.heard = {key for key, page in last if page.more is None}
        whole = [page for key, page in last if key in self.heard]
        # A restored witness may have forgotten votes, so its account is no sign that it cast none.
        forgetful = {key for key, closing, page in pages if closing and page.forgetful}
        self._reliable = self.heard - {
            it for it in forgetful if world.owners[it] is world.to_restore
        }
        self._seemingly_reliable = counted - (forgetful - self._reliable)
        self.shown = {entry.token.transfer for page in whole for entry in page.entries}
        # A witness records a vote before it signs, so it may report one that it never gave.
        self._recorded = {(key, entry.voted) for key, page in last for entry in page.entries}
        # A repeated question may be answered after the signing, with a fraud proven since. So only
        # the first answer counts, to the latest question that a member answered.
        answers = oracle.truth.last_pages.items()
        latest = {key: page for (where, key, _), page in answers if where == network.id}
        self.accused = {cheat for key in self.heard for cheat in latest[key].cheats}
        entries = [entry for *_, page in pages for entry in page.entries]
        self.tokens = {entry.token.transfer for entry in entries}
        self._reported = {entry.token.serial for entry in entries}
        claims = [it for key, _, page in pages for it in page.overlooked if it.token.owner == key]
        self._claims = getattr(renewal, "upheld", claims)  # release 2 does not say which it took
        self._forced = any(run.forced for run in runs)
        self._warned = any("best evidence" in run.said.partition("Renewed:")[0] for run in runs)

    def claim_for(self, place):
        """The transfer for which an earlier token is made good."""
        shown = [it.token.transfer for it in self._claims if (it.network, it.token.serial) == place]
        return max(shown, key=lambda it: it.hop, default=None)

    def is_thin(self, serial):
        heard = self._reliable.intersection(self.network.committee(serial))
        return len(heard) < self.network.quorum

    def may_pass(self, transfer):
        """Whether, for all that the designer can know, the transfer may have had a quorum."""
        committee = self.network.committee(transfer.serial)
        voters = self._truth.voters(self.network, transfer)
        voters |= {key for key, voted in self._recorded if voted == transfer}
        possible = sum(key in voters or key not in self._reliable for key in committee)
        return possible + self.network.faulty >= self.network.quorum

    def double_signers(self, serial):
        """The keys that signed two transfers at one hop, if no honest member showed that hop."""
        known = max((it.hop for it in self.shown if it.serial == serial), default=0)
        later = [it for it in self._truth.transfers[self.network.id, serial] if it.hop > known]
        counts = Counter((it.payer, it.hop) for it in later if self.may_pass(it))
        return {payer for (payer, _), count in counts.items() if count > 1}

    def may_guess(self, serial, last):
        """A token may go to an earlier owner only if nobody honest showed better."""
        if last in self.shown:
            return False
        witnesses = self._seemingly_reliable.intersection(self.network.committee(serial))
        is_reported = serial in self._reported or len(witnesses) > self.network.faulty
        return self._warned and (self._forced or is_reported)


def _figure(text, label):
    found = re.search(rf"([\d,]+) {label}", text)
    return int(found[1].replace(",", "")) if found else 0


def _figure_after(text, label):
    found = re.search(rf"{label}[^\n]*?([\d,]+) token", text)
    return int(found[1].replace(",", "")) if found else 0
