"""The real steps of a renewal on a real folder, with members' accounts written by each test."""

import shutil
import sqlite3
from collections import defaultdict
from contextlib import asynccontextmanager, closing

import pytest
from msgspec.structs import replace

from scripnet.cli.text.renewal import foresee
from scripnet.designer import Environment, Ranges, issuance, issue
from scripnet.designer.admission import admit
from scripnet.designer.assumptions import of_model, remember, remembered
from scripnet.designer.folder import locked_folder
from scripnet.designer.members import NewMember
from scripnet.designer.model.environment import Conditions
from scripnet.designer.renewal import successor
from scripnet.designer.renewal.accounts import SavedLedger
from scripnet.designer.renewal.changes import RequestedChanges, make_intent, seats_for
from scripnet.designer.renewal.steps import RenewalHooks, is_unfinished, renew
from scripnet.node.renewal.successor import move
from scripnet.node.storage.database import Database
from scripnet.node.storage.wallet import OVERLOOKED, Wallet, create
from scripnet.protocol import documents
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.limits import PACKET
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import Token, Vote, cast_vote, sign_transfer
from scripnet.protocol.voting import Entry

WITNESSES = ["w1", "w2", "w3", "w4"]
TRADERS = ["ada", "bob", "mal"]
EVERYONE = TRADERS + WITNESSES


class Killed(Exception):
    pass


class Community:
    """It stands in for the inquiry: `shows` is what each member will say, unless it is `away`."""

    successor = None

    def __init__(self, folder, holdings=(2, 2, 2), threshold=9):
        self.folder, self.asked = folder, []
        self.keys = {name: Identity(name.encode().ljust(32)) for name in EVERYONE}
        cards = {name: PublicKeys(it.key, it.seal) for name, it in self.keys.items()}
        issuance.issue(folder, TRADERS, holdings, threshold, cards=cards, only=WITNESSES)
        self.read()

    def read(self):
        self.shows, self.away, self.at_closing = defaultdict(list), set(), lambda name: None
        self.cheats = set()
        with locked_folder(self.folder) as designer_folder:
            self.network, allotments = (
                designer_folder.network,
                [m.allotment for m in designer_folder.register.members],
            )
        self.tokens = {each.member.card.name: each.tokens(self.network) for each in allotments}

    @property
    def holdings(self):
        return [len(self.tokens[name]) for name in TRADERS if name in self.tokens]

    def sign(self, token, payer, payee, offer=bytes(32)):
        return sign_transfer(self.network, self.keys[payer], token, self.keys[payee].key, offer)

    def pay(self, token, payer, payee, voters=WITNESSES[:3]):
        transfer, seats = self.sign(token, payer, payee), self.network.committee(token.serial)
        votes = []
        for name in voters:
            self.shows[name].append(Entry(token, transfer))
            voter = self.keys[name]
            votes.append(Vote(seats.index(voter.key), cast_vote(self.network, voter, transfer)))
        return Token(transfer, tuple(votes))

    def with_new_key(self, name):
        self.keys[name] = new = Identity(self.keys[name].key)
        card = PublicKeys(new.key, new.seal)
        return RequestedChanges(
            [NewMember(each, card if each == name else None) for each in EVERYONE]
        )

    async def renew(self, changes=None, *, yes=True, force=False):
        @asynccontextmanager
        async def connect(network, designer):
            yield self

        async def approve(ahead):
            self.asked.append(ahead)
            return yes

        hooks = RenewalHooks(connect, approve, self.announce)
        outcome = await renew(self.folder, changes or RequestedChanges(), hooks, force=force)
        if outcome:
            self.read()
        return outcome and outcome.renewal

    async def take(self, ledger, members, awaited=None):
        ledger.cheats |= self.cheats
        for card in (member.card for member in members):
            if awaited is not None:
                self.at_closing(card.name)
            if card.name not in self.away:
                for item in self.shows[card.name]:
                    if isinstance(item, Entry):
                        ledger.add(card.key, item)
                    else:
                        ledger.add_overlooked(card.key, [item])
                ledger.complete(card.key, False)

    async def reaches_new_topics(self, size):
        self.probed = size
        return True

    async def announce(self, packets=None):
        assert all(len(packet) <= PACKET for packet in (packets or {}).values())

    async def fall_silent_at_the_closing(self, changes=None):
        self.at_closing = self.away.add
        with pytest.raises(ScripnetError, match=r"less was heard .* nothing was signed"):
            await self.renew(changes)
        self.at_closing = lambda name: None


@pytest.fixture
def net(tmp_path):
    return Community(tmp_path / "net")


async def test_a_new_key_gets_what_was_paid_to_the_old_one(net):
    net.pay(net.tokens["bob"][0], "bob", "ada")
    net.away = {"ada"}
    await net.renew(net.with_new_key("ada"))
    assert net.holdings == [3, 1, 2]


async def test_a_thief_cannot_sign_tokens_away_through_an_accomplice(net):
    net.shows["mal"] = [Entry(it, net.sign(it, "ada", "mal")) for it in net.tokens["ada"]]
    net.away = set(WITNESSES)
    await net.renew(net.with_new_key("ada"), force=True)
    assert net.holdings == [2, 2, 2]


async def test_a_cheat_is_dropped_though_it_sends_a_new_card(net):
    net.cheats = {net.keys["mal"].key}
    renewal = await net.renew(net.with_new_key("mal"))
    assert "mal" not in net.tokens and [s.fate for s in renewal.settlements].count("cheated") == 1


async def test_a_withheld_token_counts_in_the_supply_until_it_is_shown(net):
    old, token = net.network.id, net.tokens["mal"][0]
    paid = net.pay(token, "mal", "ada")
    net.shows["w3"] = net.shows["w4"] = [Entry(token, net.sign(token, "mal", "mal"))]
    for _ in range(2):
        await net.renew()
        assert net.holdings == [2, 2, 1]
    copy = shutil.copytree(net.folder, net.folder.with_name("copy"))
    assert admit(copy, [NewMember("dee")]).admitted[0].tokens == 2
    await net.renew(RequestedChanges(supply=7 / 3))
    assert net.holdings == [3, 2, 1]  # the one added did not go to the member that signed twice
    net.shows["ada"] = [Overlooked(old, paid)]
    await net.renew()
    assert net.holdings == [4, 2, 1]


def sign_twice(net, token, payer, true, rival):
    """Either transfer may have a quorum, for all that the accounts say. Gives the one that has."""
    paid = net.pay(token, payer, true, WITNESSES[:2])
    seat = net.network.committee(token.serial).index(net.keys["w3"].key)
    vote = Vote(seat, cast_vote(net.network, net.keys["w3"], paid.transfer))
    for name in WITNESSES[2:]:
        net.shows[name].append(Entry(token, net.sign(token, payer, rival, b"r" * 32)))
    return Overlooked(net.network.id, Token(paid.transfer, (*paid.votes, vote)))


@pytest.mark.parametrize("payees", [("mal", "mal"), ("ada", "bob")])
@pytest.mark.parametrize("renewals_before", [0, 2])
async def test_withheld_tokens_leave_the_supply_with_their_payer(net, payees, renewals_before):
    for token in net.tokens["mal"]:
        sign_twice(net, token, "mal", *payees)
    for _ in range(renewals_before):
        await net.renew()
    await net.renew(RequestedChanges(remove=["mal"], supply=3))
    assert net.holdings == [3, 3]
    assert admit(net.folder, [NewMember("dee")]).admitted[0].tokens == 3


@pytest.mark.parametrize("shower", ["ada", "w1"])
@pytest.mark.parametrize("leaving", [[], ["mal"]])
async def test_a_payee_is_made_good_whoever_shows_its_votes(net, shower, leaving):
    claim = sign_twice(net, net.tokens["mal"][0], "mal", "ada", "mal")
    await net.renew(RequestedChanges(remove=leaving))
    for _ in range(2):
        net.shows[shower] = [claim]
        await net.renew()
        assert net.holdings[:2] == [3, 2]


@pytest.mark.parametrize("rival", ["mal", "bob", "ghost"])
@pytest.mark.parametrize("away", [set(), {"mal"}])
async def test_no_wealth_is_hidden_behind_a_made_up_key(tmp_path, rival, away):
    net = Community(tmp_path / "net", (1, 1, 7))
    net.keys["ghost"] = Identity(bytes(32))
    hidden = [net.pay(token, "mal", "ghost") for token in net.tokens["mal"]]
    claims = [sign_twice(net, token, "ghost", "mal", rival) for token in hidden]
    net.away = away
    await net.renew()
    net.shows["mal"] = claims
    await net.renew()
    assert net.holdings == [3, 3, 3]


@pytest.mark.parametrize(("recorded", "holdings"), [("ghost", [2, 2, 2]), (None, [2, 2, 1])])
async def test_what_earlier_releases_withheld_never_raises_the_supply(net, recorded, holdings):
    """Release 3 also withheld a made-up key's token, and release 2 recorded no payer."""
    claim = sign_twice(net, net.tokens["mal"][0], "mal", "mal", "bob")
    renewal = await net.renew()
    payers = {claim.token.serial: bytes(32)} if recorded else {}
    (net.folder / "renewals/1").write_bytes(documents.dump(replace(renewal, payers=payers)))
    await net.renew()
    assert net.holdings == holdings
    net.shows["mal"] = [claim]
    await net.renew()
    assert net.holdings == [2, 2, 2]


async def overlook(net):
    """One of bob's tokens goes to mal and on to ada, and a renewal hears nothing of it."""
    spent = net.pay(net.tokens["bob"][0], "bob", "mal")
    claims = [Overlooked(net.network.id, it) for it in (spent, net.pay(spent, "mal", "ada"))]
    net.away = {"ada", *WITNESSES}
    await net.renew(force=True)
    return claims


async def test_a_spent_hop_is_given_back_when_the_owner_shows_a_later_one(net):
    spent, owned = await overlook(net)
    net.shows["mal"] = [spent]
    await net.renew()
    for _ in range(2):  # showing it again changes nothing
        net.shows.update(mal=[spent, owned], ada=[owned])
        await net.renew()
        assert net.holdings == [3, 1, 2]


@pytest.mark.parametrize("late", [False, True])
async def test_a_token_that_came_back_is_not_lost_to_the_hop_in_between(net, late):
    old = net.network
    spent = net.pay(net.tokens["ada"][0], "ada", "mal")
    back = net.pay(spent, "mal", "ada")
    net.away = {"ada", *WITNESSES}
    renewal = await net.renew(force=True)
    (hers,) = (it for it in renewal.settlements if it.member == net.keys["ada"].key)
    grant = documents.Grant(net.network.charter, hers.allotment.member, net.tokens["ada"])
    create(db := sqlite3.connect(":memory:", isolation_level=None), grant)
    with closing(Database(db, "memory")) as database:
        (wallet := Wallet(database)).start_afresh([back])
        move(wallet, old, hers, grant)
        claims = [decode(row, Overlooked) for _, row in wallet.notes(OVERLOOKED)]
    # The designer of release 2 would give a second token for a claim under the old id.
    assert old.id not in [claim.network for claim in claims]
    for away in [{"ada"}] * late + [set()]:
        net.shows.update(mal=[Overlooked(old.id, spent)], ada=claims)
        net.away = away
        await net.renew()
    net.shows["mal"] = [Overlooked(old.id, spent)]
    await net.renew()
    assert net.holdings == [2, 2, 2]


async def test_a_member_that_holds_nothing_gives_the_token_back_later(net):
    _, owned = await overlook(net)
    for token in net.tokens["bob"]:
        net.pay(token, "bob", "mal")
    net.shows["ada"] = [owned]
    await net.renew()
    assert net.holdings == [3, 0, 4]
    net.pay(net.tokens["mal"][0], "mal", "bob")
    await net.renew(net.with_new_key("bob"))
    assert net.holdings == [3, 0, 3]


async def test_a_member_is_made_good_after_its_key_was_replaced(net):
    _, owned = await overlook(net)
    await net.renew(net.with_new_key("ada"))
    net.shows["ada"] = [owned]
    await net.renew()
    assert net.holdings == [3, 1, 2]


async def test_a_member_is_not_made_good_for_a_token_that_it_was_given(net):
    hidden = Overlooked(net.network.id, net.pay(net.tokens["mal"][0], "mal", "mal"))
    net.away = set(WITNESSES)
    await net.renew(force=True)
    net.shows["mal"] = [hidden]
    assert not (await net.renew()).repaid and net.holdings == [2, 2, 2]


async def test_a_payer_that_signed_twice_gives_back_and_its_payee_does_not(net):
    token = net.tokens["mal"][0]
    owned = Overlooked(net.network.id, net.pay(token, "mal", "ada"))
    net.shows["mal"], net.away = [Entry(token, net.sign(token, "mal", "bob"))], {"ada", *WITNESSES}
    await net.renew(force=True)
    net.shows["ada"] = [owned]
    await net.renew()
    assert net.holdings == [3, 3, 0]


async def test_a_token_that_nobody_reports_needs_force(net):
    net.away = {"ada", "w1", "w2", "w3"}
    net.shows["bob"] = [Entry(token) for token in net.tokens["bob"] + net.tokens["mal"]]
    with pytest.raises(ScripnetError, match=r"2 of 6 tokens.*nothing was closed.*--force"):
        await net.renew()
    assert not is_unfinished(net.folder)
    assert len((await net.renew(force=True)).unsure) == 6


async def test_more_reliable_witnesses_than_may_lie_report_on_tokens_that_never_moved(net):
    net.away = {*TRADERS, "w1", "w2"}
    assert len((await net.renew()).unsure) == 6 and net.holdings == [2, 2, 2]


async def test_nothing_is_signed_on_less_than_was_approved(net):
    net.pay(net.tokens["bob"][0], "bob", "ada")
    await net.fall_silent_at_the_closing()
    with pytest.raises(ScripnetError, match=r"nothing was signed.*--force"):
        await net.renew()
    assert await net.renew(yes=False, force=True) is None
    net.away.clear()
    assert await net.renew(yes=False)  # the first yes holds again
    assert net.holdings == [3, 1, 2]


async def test_one_member_that_falls_silent_beside_a_quorum_stops_nothing(net):
    net.at_closing = lambda name: net.away.add("w1")
    assert not (await net.renew()).unsure


async def test_accounts_outlast_a_kill_and_a_torn_line(net):
    def trade_and_kill(name):
        if name == "w1":  # the witnesses are asked first
            net.pay(net.tokens["bob"][0], "bob", "ada")
        if name == "ada":
            raise Killed

    net.at_closing = trade_and_kill
    with pytest.raises(Killed):
        await net.renew()
    with (net.folder / documents.HEARD_FILE).open("ab") as file:
        file.write(b'{"scripnet":"hea')
    net.at_closing, net.away = lambda name: None, set(EVERYONE)
    assert not (await net.renew(yes=False)).unsure
    assert net.holdings == [3, 1, 2] and not (net.folder / documents.HEARD_FILE).exists()


def test_a_vote_is_kept_though_an_account_that_is_then_lost_showed_its_outcome(net):
    paid = net.pay(net.tokens["bob"][0], "bob", "ada")
    with locked_folder(net.folder) as designer_folder:
        seats = seats_for(RequestedChanges(), net.network, designer_folder.register)
        intent = make_intent(RequestedChanges(), seats, net.network, 2, None)
        (killed := SavedLedger(designer_folder, intent)).start()
        killed.add(net.keys["ada"].key, Entry(paid))
        for name in WITNESSES[:3]:
            killed.add(net.keys[name].key, *net.shows[name])
            killed.complete(net.keys[name].key, False)
        (resumed := SavedLedger(designer_folder, intent)).resume()
    assert resumed.verdict(paid.serial).owner == net.keys["ada"].key


async def test_padding_in_an_account_does_not_reach_the_disk(net):
    token = net.tokens["mal"][0]
    for number in range(500):
        junk = replace(token.transfer, offer=number.to_bytes(32))
        net.shows["mal"] += [
            Entry(token, junk),
            Entry(Token(replace(junk, serial=99), ())),
            Entry(Token(token.transfer, (Vote(0, number.to_bytes(64)),))),
            Overlooked(bytes(32), token),
        ]
    await net.fall_silent_at_the_closing()
    assert (net.folder / documents.HEARD_FILE).stat().st_size < 2000


async def test_only_the_best_of_what_a_member_shows_is_kept(net):
    net.keys |= {f"ghost{number}": Identity(number.to_bytes(32)) for number in range(100)}
    spent, owned = await overlook(net)
    votes = tuple(Vote(0, bytes(64)) for _ in range(1700))
    padded = Overlooked(owned.network, Token(owned.token.transfer, votes))
    token, owner, hops = net.tokens["mal"][0], "mal", []
    for payee in (name for name in net.keys if name.startswith("ghost")):
        hops.append(Entry(token := net.pay(token, owner, payee), None))
        owner = payee
    net.shows.clear()
    net.shows["mal"] = [padded, spent, owned, spent, *hops] * 3
    await net.fall_silent_at_the_closing()
    assert (net.folder / documents.HEARD_FILE).stat().st_size < 3000
    net.shows.clear()
    net.away.clear()
    await net.renew()
    assert net.holdings[0] == 3


@pytest.mark.parametrize("roster", [None, [NewMember(name) for name in EVERYONE]])
async def test_other_options_are_added_to_the_first_and_approved_anew(net, roster):
    await net.fall_silent_at_the_closing(
        RequestedChanges(net.with_new_key("ada").members, supply=3)
    )
    net.away.clear()
    assert await net.renew(RequestedChanges(roster, threshold=7), yes=False) is None
    await net.renew(RequestedChanges(roster, threshold=7))
    assert (net.holdings, net.network.charter.threshold) == ([3, 3, 3], 7)
    assert net.tokens["ada"][0].owner == net.keys["ada"].key


async def test_too_many_witnesses_close_nothing(net):
    members = [NewMember(f"m{number}", witness=True) for number in range(513)]
    with pytest.raises(BadInput, match="at most 512"):
        await net.renew(RequestedChanges(members, [each.name for each in members]))
    assert not is_unfinished(net.folder)


async def test_a_holding_that_passes_a_message_is_kept_whole(tmp_path):
    net = Community(tmp_path / "net", (2000, 1, 1), 2005)
    for _ in range(2):
        renewal = await net.renew()
        assert net.holdings == [2000, 1, 1]
        assert max(map(len, renewal.packets().values())) <= net.probed
    sent = max(len(each.allotment.mints) for each in renewal.settlements)
    assert net.asked[-1].result.beyond_a_message(net.network) == {"ada": 2000 - sent}


async def test_a_settlement_that_release_2_signed_too_large_is_cut_to_fit(tmp_path):
    net = Community(tmp_path / "net", (2000, 1, 1), 2005)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(successor, "_room", lambda *_: 10**6)
        await net.renew()
    for settlement in (await net.renew()).settlements:
        assert len(encode(settlement)) <= PACKET
        settlement.allotment.check(net.network)


async def test_members_are_removed_by_name_and_the_rest_stay_as_they_are(net):
    await net.renew(RequestedChanges(remove=[" MAL", "w4"]))
    assert set(net.tokens) == {"ada", "bob", "w1", "w2", "w3"} and net.holdings == [2, 2]
    assert {card.name for card in net.network.witnesses.values()} > {"w1", "w2", "w3"}


@pytest.mark.parametrize(
    ("names", "fault"),
    [(["mal", "adda"], "nothing was closed.*'adda'.*mean 'ada'"), (EVERYONE, "at least two")],
)
async def test_a_wrong_removal_closes_nothing(net, names, fault):
    with pytest.raises(BadInput, match=fault):
        await net.renew(RequestedChanges(remove=names))
    assert not net.asked and not is_unfinished(net.folder)


@pytest.mark.parametrize(
    ("again", "gone", "told"),
    [
        (RequestedChanges(), {"mal"}, None),
        (RequestedChanges(remove=["mal"]), {"mal"}, None),
        (RequestedChanges(remove=["w4"]), {"mal", "w4"}, "leaving too: w4"),
        (RequestedChanges([NewMember(name) for name in EVERYONE]), set(), "no longer leaving: mal"),
    ],
)
async def test_a_second_run_never_drops_a_removal_in_silence(net, again, gone, told):
    await net.fall_silent_at_the_closing(RequestedChanges(remove=["mal"]))
    net.away = set()
    await net.renew(again)
    assert set(EVERYONE) - set(net.tokens) == gone
    assert len(net.asked) == 1 + bool(told)
    assert not told or told in " ".join(foresee(net.asked[-1]))


@pytest.mark.parametrize(
    ("before", "supply", "after"),
    [
        ((12, 6, 0), 2, [4, 2, 0]),
        ((9, 4, 1), 2, [4, 2, 0]),
        ((9, 2, 1), 2, [4, 1, 1]),  # equal remainders, so the poorer keeps its token
        ((9, 2, 1), 0.01, [1, 0, 0]),
        ((2, 1, 0), 2, [2, 2, 2]),
    ],
)
async def test_a_withdrawal_is_in_proportion_and_shown_first(tmp_path, before, supply, after):
    net = Community(tmp_path / "net", before, threshold=20)
    net.away.add("ada")
    renewal = await net.renew(RequestedChanges(supply=supply, withdraw=True))
    assert net.holdings == after
    rows = zip(TRADERS, before, after, strict=True)
    lines = [f"  {name}: {was - now} of {was}" for name, was, now in rows if was > now]
    assert [line for line in foresee(net.asked[0]) if line.startswith("  ")] == lines
    assert sum(tokens for _, tokens in renewal.withdrawn) == max(0, sum(before) - sum(after))
    await net.renew()
    assert net.holdings == after


async def test_a_withdrawal_that_was_interrupted_is_finished_without_its_options(tmp_path):
    net = Community(tmp_path / "net", (12, 6, 0), threshold=20)
    await net.fall_silent_at_the_closing(RequestedChanges(supply=2, withdraw=True))
    net.away.clear()
    await net.renew()
    assert (net.holdings, len(net.asked)) == ([4, 2, 0], 1)


@pytest.mark.parametrize(
    ("design", "safe", "warning"),
    [
        (
            of_model(Environment(5, 0.95), Conditions(0.1)),
            2.6,
            "spread 0.1), all trade stops above 2.8",
        ),
        (of_model(Environment(5, 0.95), Conditions(popularity=1)), 1, "popularity 1)"),
        (documents.Design((5, 5), half_life=60, cliff=4), 3.5, "all but stops at 4 tokens"),
    ],
)
async def test_a_supply_past_the_remembered_cliff_is_warned_of(tmp_path, design, safe, warning):
    net = Community(tmp_path / "net", (1, 1, 1))
    remember(net.folder, design)
    await net.renew(RequestedChanges(supply=safe))
    await net.renew(RequestedChanges(supply=4))
    await net.renew()
    first, second, third = ("\n".join(foresee(each)) for each in net.asked)
    assert "cliff" not in first
    assert all("a supply of 4 is past the cliff" in it and warning in it for it in (second, third))


def test_the_charters_numbers_count_where_an_earlier_release_wrote_them(tmp_path):
    issue(net := tmp_path / "net", peers=4, ratio="4..6", beta=0.95, spread=0.1)
    with locked_folder(net) as folder:
        charter = folder.network.charter
    assert remembered(net, charter) == of_model(Ranges((4, 6), (0.95, 0.95)), Conditions(0.1))
    plain = of_model(Environment(9, 0.95), Conditions())
    assert remembered(net, replace(charter, ratio=9.0)) == plain
    (net / "design").write_text((net / "design").read_text().replace("spread", "dread"))
    with pytest.raises(ScripnetError, match=r"cannot use .*design.* It may be deleted"):
        remembered(net, charter)
    (net / "design").unlink()
    assert remembered(net, charter) == of_model(Environment(5, 0.95), Conditions())


def test_a_newcomer_gets_the_tokens_named_and_the_next_does_not_make_up_for_it(net):
    grants = [admit(net.folder, [NewMember(f"new{n}")], grant=n) for n in (0, None, 7)]
    assert [each.admitted[0].tokens for each in grants] == [0, 2, 7]
    with pytest.raises(BadInput, match="a newcomer's tokens must be a whole number from 0"):
        admit(net.folder, [NewMember("eve")], grant=-1)


async def test_signing_twice_neither_shelters_tokens_nor_costs_the_others(tmp_path):
    net = Community(tmp_path / "net", (12, 12, 12), threshold=20)
    old, paid = net.network.id, [net.pay(it, "mal", "mal") for it in net.tokens["mal"]]
    net.shows["w4"] = [Entry(it, net.sign(it, "mal", "mal", b"x" * 32)) for it in net.tokens["mal"]]
    net.away = {"w3"}
    for _ in range(2):
        await net.renew(RequestedChanges(supply=4, withdraw=True))
        assert net.holdings == [4, 4, 0]
    net.shows["mal"] = [Overlooked(old, it) for it in paid]
    await net.renew()
    assert net.holdings == [4, 4, 4]


async def test_a_withdrawal_on_short_evidence_is_warned_of(tmp_path):
    net = Community(tmp_path / "net", (12, 12, 12), threshold=20)
    for away in ({"w1"}, {"w1", "w2"}):
        net.away = away
        await net.renew(RequestedChanges(supply=3, withdraw=True), yes=False, force=True)
    assert ["more than its share" in " ".join(foresee(it)) for it in net.asked] == [False, True]
