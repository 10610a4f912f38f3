"""Every order of events for one token and four witnesses, of which one loses its wallet.

The rules are the shipped functions, called in the order in which a node calls them. Signatures
are left out: the search only shows a token that has a quorum, or a transfer that its payer would
sign. A fellow that is off is one whose steps are not taken, so every such case is in the search.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import pytest

from kit.charters import keyrings
from scripnet.protocol.recovery import Doubt, given, heard_enough, may_vote, vouched, widened
from scripnet.protocol.tokens import Token, Transfer
from scripnet.protocol.voting import Entry, after_vote, caught_up, merged

NETWORK = keyrings(4)[0].network
SEATS = NETWORK.committee(0)
FORGETFUL, FELLOW, _, INSIDER = SEATS
OUTSIDER, MADE_UP, HONEST = (bytes([number]) * 32 for number in range(3))


class Mind(NamedTuple):
    """All that one honest witness has on disk."""

    entry: Entry | None = None
    doubt: Doubt | None = None  # None until the wallet is lost
    unheard: frozenset = frozenset()


class Search:
    """`payers` own the token in turn. Those that are not honest sign two transfers.

    A state is the votes that have left honest witnesses, four bits a transfer, and the number of
    each one's Mind, the forgetful one first. Numbers keep the search quick.
    """

    def __init__(self, liar, payers, heard=heard_enough, allowed=may_vote):
        self.liar, self.heard, self.allowed = liar, heard, allowed
        self.honest = [key for key in SEATS if key != liar]
        self.transfers = [Transfer(0, 0, HONEST, payers[0], b"")]
        for hop, (payer, owner) in enumerate(zip(payers, [*payers[1:], HONEST], strict=True), 1):
            offers = [b"a", b"b"] if payer in (liar, MADE_UP, FORGETFUL) else [b"a"]
            self.transfers += [Transfer(0, hop, payer, owner, offer) for offer in offers]
        self.minds, self.numbers = [Mind()], {Mind(): 0}
        for name in ("count", "forked", "moves", "losses", "hear", "hear_lies"):
            setattr(self, name, cache(getattr(self, name)))

    def finds_two_owners(self):
        frontier = [(self.count(0), *[0] * len(self.honest))]
        seen = set(frontier)
        while frontier:
            state = frontier.pop()
            if self.forked(state[0]):
                return True
            new = set(self.steps(*state)) - seen
            seen |= new
            frontier += new
        self.states = len(seen)
        return False

    def steps(self, votes, *minds):
        forgetful, *fellows = minds
        forgot = self.minds[forgetful].doubt is not None
        for seat, mind in enumerate(minds):
            for after, vote in self.moves(mind, votes, forgot):
                yield self.count(votes | vote << seat), *minds[:seat], after, *minds[seat + 1 :]
        if forgot:
            heard = [self.hear(forgetful, *f) for f in zip(self.honest[1:], fellows, strict=True)]
            changes = heard + self.hear_lies(forgetful, votes)
        else:
            changes = self.losses(votes)
        for after in changes:
            yield votes, after, *fellows

    def count(self, votes):
        """Set all four bits of a transfer that has a quorum. A lying witness votes for anything."""
        for shift in range(0, 4 * len(self.transfers), 4):
            cast = (votes >> shift & 15).bit_count() + (self.liar in SEATS)
            if shift == 0 or cast >= NETWORK.quorum:
                votes |= 15 << shift
        return votes

    def tokens(self, votes):
        return [Token(t, ()) for i, t in enumerate(self.transfers) if votes >> 4 * i & 15 == 15]

    def forked(self, votes):
        return len({token.hop for token in self.tokens(votes)}) < len(self.tokens(votes))

    def asks(self, votes, forgot):
        """Each with its bit. An honest payer signs again only if it has forgotten."""
        for token, (i, transfer) in product(self.tokens(votes), enumerate(self.transfers)):
            signed = forgot or transfer.payer != FORGETFUL or transfer.offer == b"a"
            if signed and transfer.hop == token.hop + 1:
                yield token, transfer, 1 << 4 * i

    def moves(self, number, votes, forgot):
        """What a witness does when shown a token in escrow, or asked for a vote."""
        entry, doubt, unheard = self.minds[number]
        moves = [(caught_up(entry, token), doubt, 0) for token in self.tokens(votes)]
        for token, transfer, bit in self.asks(votes, forgot):
            voted = after_vote(entry, token, transfer)
            if voted and doubt is None:
                moves.append((voted, None, bit))
            elif voted and self.heard(NETWORK, 0, unheard):
                for asker in {self.liar, transfer.payer} - {MADE_UP}:
                    if self.allowed(NETWORK, FORGETFUL, asker, transfer, doubt):
                        moves.append((voted, given(doubt, transfer), bit))
                    else:
                        moves.append((voted, doubt, 0))
        return {(self.number(entry, doubt, unheard), bit) for entry, doubt, bit in moves}

    def losses(self, votes):
        """The wallet is gone, or is any copy that there may have been."""
        copies = [None, *map(Entry, self.tokens(votes))]
        copies += [Entry(token, t) for token, t, bit in self.asks(votes, False) if votes & bit]
        return [self.number(copy, Doubt(), frozenset(SEATS[1:])) for copy in copies]

    def hear_lies(self, number, votes):
        lies = [None, *map(Entry, self.tokens(votes))]
        lies += [Entry(token, transfer) for token, transfer, _ in self.asks(votes, True)]
        lies = lies if self.liar in SEATS else []
        return [self.hear(number, self.liar, self.number(lie, None, frozenset())) for lie in lies]

    def hear(self, number, fellow, theirs):
        """The answer to the survey, or after that to a question about a vote held back."""
        (ours, doubt, unheard), theirs = self.minds[number], self.minds[theirs].entry
        if theirs and fellow in unheard:
            ours = merged(ours, theirs)
            if not self.heard(NETWORK, 0, unheard):
                doubt = widened(doubt, theirs)
        if theirs and ours:
            doubt = vouched(doubt, ours, fellow, theirs)
        return self.number(ours, doubt, unheard - {fellow})

    def number(self, entry, doubt, unheard):
        """Minds that differ only in what can bear on no later vote share a number."""
        if doubt and entry and doubt.transfer != entry.voted:
            doubt = Doubt(doubt.hop)
        if doubt and entry and not unheard and doubt.hop <= entry.token.hop:
            doubt = Doubt(0)
        if doubt and doubt.given:
            doubt = doubt._replace(vouchers=())
        mind = Mind(entry and Entry(entry.token, entry.voted), doubt, unheard)
        if mind not in self.numbers:
            self.numbers[mind] = len(self.minds)
            self.minds.append(mind)
        return self.numbers[mind]


def cases():
    for payer in (INSIDER, MADE_UP, FORGETFUL):
        yield INSIDER, (FELLOW, payer)
    for payer in (OUTSIDER, MADE_UP, FORGETFUL):
        yield OUTSIDER, (payer,)
    yield INSIDER, (INSIDER, HONEST)
    yield OUTSIDER, (HONEST, OUTSIDER)
    yield INSIDER, (HONEST, HONEST, INSIDER)


@pytest.mark.slow
def test_no_order_of_events_gives_a_token_two_owners():
    for liar, payers in cases():
        search = Search(liar, payers)
        assert not search.finds_two_owners()
        # The search got far: the restored witness voted on the last hop, though it was in doubt.
        doubts = [mind.doubt for mind in search.minds if mind.doubt and mind.doubt.given]
        assert any(doubt.transfer.hop == len(payers) for doubt in doubts)


def all_but_f(network, serial, unheard):
    return len(unheard) <= network.faulty


def always(*_):
    return True


def up_to_the_hop_reported(network, me, asker, transfer, doubt):
    return may_vote(network, me, asker, transfer, doubt._replace(hop=doubt.hop - 1))


def whoever_asks(network, me, asker, transfer, doubt):
    return may_vote(network, me, transfer.payer, transfer, doubt)


def trusting_itself(network, me, asker, transfer, doubt):
    return transfer.payer == me or may_vote(network, me, asker, transfer, doubt)


@pytest.mark.parametrize(
    ("payers", "rules"),
    [
        pytest.param((INSIDER,), {"heard": all_but_f, "allowed": always}, id="release 1"),
        pytest.param((INSIDER,), {"allowed": always}, id="all fellows heard, and no more"),
        pytest.param((HONEST, INSIDER), {"heard": all_but_f}, id="a fellow unheard"),
        pytest.param((HONEST, INSIDER), {"allowed": up_to_the_hop_reported}, id="a hop short"),
        pytest.param((MADE_UP,), {"allowed": whoever_asks}, id="made-up keys trusted"),
        pytest.param((FORGETFUL,), {"allowed": trusting_itself}, id="own transfers trusted"),
    ],
)
def test_a_weaker_rule_is_caught(payers, rules):
    assert Search(INSIDER, payers, **rules).finds_two_owners()


@pytest.mark.parametrize(
    ("size", "vouchers", "votes"),
    [(1, 0, True), (2, 0, True), (3, 1, False), (3, 2, True), (4, 2, False), (5, 0, True)],
)
def test_other_sizes_of_committee(size, vouchers, votes):
    network = keyrings(size)[0].network
    me, *fellows = network.committee(0)
    transfer = Transfer(0, 1, MADE_UP, HONEST, b"")
    doubt = Doubt(1, transfer, tuple(fellows[:vouchers]))
    assert heard_enough(network, 0, ()) and may_vote(network, me, HONEST, transfer, doubt) == votes
