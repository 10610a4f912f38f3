"""One token, four witnesses: every set of votes, reports, absences and lies."""

from itertools import combinations, product

import pytest

from scripnet.protocol.charter import Card, Charter, Network
from scripnet.protocol.keys import Identity
from scripnet.protocol.ledger import Ledger
from scripnet.protocol.tokens import Token, Vote, cast_vote, mint, sign_transfer
from scripnet.protocol.voting import Entry

designer, payer, ada, bob, *pool = (Identity(bytes([number]) * 32) for number in range(8))
cards = tuple(Card(f"w{at}", each.key, each.seal) for at, each in enumerate(pool))
network = Network(designer.sign(b"", Charter(designer.key, None, None, 0.5, 1.0, 3, cards, 4, 1)))
witnesses = sorted(pool, key=lambda each: network.committee(0).index(each.key))
token = mint(network, designer, 0, payer.key)
TRANSFERS = {
    name: sign_transfer(network, payer, token, payee.key, bytes(32))
    for name, payee in (("a", ada), ("b", bob))
}
OWNERS = {"a": ada.key, "b": bob.key, "": payer.key}
SEATS = range(4)
AWAY, RESTORED = "away", "restored"


def worlds():
    """What each witness voted for and says. A liar votes for both, and says what it likes."""
    honest = [(vote, said) for vote in ("", "a", "b") for said in (vote, AWAY, RESTORED)]
    lying = [("ab", said) for said in ("", "a", "b", "ab", "ba", AWAY, RESTORED)]
    for liar in (None, *SEATS):
        for seats in product(*(lying if seat == liar else honest for seat in SEATS)):
            votes, reports = zip(*seats, strict=True)
            passed = [name for name in "ab" if sum(name in each for each in votes) >= 3]
            yield votes, reports, "".join(passed)


def outcomes_by_reports():
    """For what the designer hears, each outcome that some world would explain it by."""
    found = {}
    for _, reports, passed in worlds():
        found.setdefault(reports, set()).add(passed)
    return found


OUTCOMES = outcomes_by_reports()


def hear(reports, payer_shows="", certified=None, **going):
    ledger = Ledger(network, [token], **going)
    for witness, said in zip(witnesses, reports, strict=True):
        if said != AWAY:
            for name in said if said != RESTORED else "":
                ledger.add(witness.key, Entry(token, TRANSFERS[name]))
            ledger.complete(witness.key, forgetful=said == RESTORED)
    for name in payer_shows:
        ledger.add(payer.key, Entry(token, TRANSFERS[name]))
    if certified:
        ledger.add(certified.owner, Entry(certified))
    return ledger.verdict(0)


def answered(reports):
    return sum(said not in (AWAY, RESTORED) for said in reports)


def test_at_most_one_transfer_ever_has_a_quorum():
    assert set().union(*OUTCOMES.values()) == {"", "a", "b"}


@pytest.mark.parametrize("payer_shows", ["", "a", "b", "ab", "ba"])
def test_a_token_goes_to_the_only_member_that_can_own_it(payer_shows):
    for reports, outcomes in OUTCOMES.items():
        verdict, payees = hear(reports, payer_shows), outcomes - {""}
        assert verdict.sure == (answered(reports) >= 3 and verdict.owner is not None), reports
        if verdict.sure:  # in no world that fits the reports does a payee lose its token
            assert all(verdict.owner == OWNERS[name] for name in payees), reports
        if verdict.owner is None:  # nobody can have a token withheld without two signatures
            assert {*"".join(set(reports) - {AWAY, RESTORED}), *payer_shows} == {"a", "b"}
        if answered(reports) >= 3 and not any(said in ("ab", "ba") for said in reports):
            (name,) = payees if len(payees) == 1 else [""]
            assert verdict.owner == (None if len(payees) == 2 else OWNERS[name]), reports


def test_beside_a_quorum_of_accounts_the_payers_word_changes_nothing():
    for reports in OUTCOMES:
        if answered(reports) >= 3:
            assert len({hear(reports, shown) for shown in ("", "a", "b", "ab", "ba")}) == 1


@pytest.mark.parametrize("voters", list(combinations(SEATS, 3)))
def test_a_payee_that_shows_its_votes_gets_the_token_whatever_others_say(voters):
    votes = tuple(Vote(at, cast_vote(network, witnesses[at], TRANSFERS["a"])) for at in voters)
    for reports in (reports for reports, outcomes in OUTCOMES.items() if "a" in outcomes):
        assert hear(reports, "b", Token(TRANSFERS["a"], votes))[:2] == (1, ada.key)


def test_a_payee_with_a_new_key_gets_what_its_old_key_would():
    for reports in OUTCOMES:
        assert hear(reports, replaced={ada.key}) == hear(reports)


@pytest.mark.parametrize("going", ["replaced", "leaving"])
def test_the_word_of_a_key_that_ends_moves_nothing(going):
    for reports, shown in product(OUTCOMES, ("a", "ab")):
        verdict = hear(reports, shown, **{going: {payer.key}})
        assert verdict == hear(reports, **{going: {payer.key}})
        if verdict.owner in (ada.key, bob.key):
            assert set(reports) - {"", AWAY, RESTORED}


def test_a_payer_loses_its_token_to_a_leaver_only_if_a_quorum_says_that_it_is_spent():
    for reports in OUTCOMES:
        if hear(reports, "a", leaving={ada.key}).owner == ada.key:
            assert sum(said in ("a", "ab") for said in reports) >= 3
    assert hear(("a", "a", "a", ""), leaving={ada.key}).owner == ada.key
