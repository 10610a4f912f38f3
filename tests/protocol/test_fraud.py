"""What convicts a server, and that nothing else does."""

from itertools import combinations

import pytest
from msgspec.structs import replace

from kit.networks import homes
from scripnet.node.storage.home import Home
from scripnet.protocol import escrow, frames
from scripnet.protocol.encoding import digest, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof, WrongContent, WrongShares, check_proof
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer, lock_of, secret_for
from scripnet.protocol.tokens import Vote


class Court:
    """A committee in seat order; the member in seat 0 is the server."""

    def __init__(self, folder, size):
        rings = [Home(path).keyring() for path in homes(folder, [1] * size, 3, committee=size)]
        self.network = rings[0].network
        self.seats = sorted(rings, key=lambda r: self.network.committee(0).index(r.identity.key))
        self.server = self.seats[0]
        self.enough = range(1, self.network.faulty + 2)

    def offer(self, salt=bytes(32), dealt=None):
        client = self.seats[1].identity.key
        secret = secret_for(self.server.identity, self.network.id, client, salt)
        shares = escrow.deal(self.server, 0, salt, dealt or secret)
        blank = bytes(32)
        terms = (client, 0, 1, blank, salt, 0, False, blank, lock_of(secret), shares)
        return self.sign(Offer(self.server.own, *terms))

    def piece(self, wrong=None, checked=True):
        """An offer of five frames, and the evidence that a client could make of each."""
        secret = secret_for(self.server.identity, self.network.id, self.offer().client, bytes(32))
        plain = [bytes([i]) * FRAME for i in range(5)]
        sealed = [
            sha256(data) + frames.crypt(secret, i, data[::-1] + b"!" if i == wrong else data)
            for i, data in enumerate(plain)
        ]
        leaves = list(map(frames.leaf, sealed))
        offer = replace(self.offer(), size=5 * FRAME, checked=checked, content=frames.root(leaves))
        evidence = [
            WrongContent(secret, i, f, frames.path(leaves, i)) for i, f in enumerate(sealed)
        ]
        return self.sign(offer), evidence

    def sign(self, offer, seat=0):
        return self.seats[seat].identity.sign(self.network.id, offer)

    def complaints(self, offer, seats):
        message = escrow.complaint(self.network, digest(offer))
        return Complaints(tuple(Vote(s, self.seats[s].identity.signature(message)) for s in seats))

    def shares(self, offer, seats):
        return WrongShares(tuple((s, escrow.unseal_share(self.seats[s], offer, s)) for s in seats))

    def acquits(self, offer, evidence, why="shows no fraud"):
        with pytest.raises(Invalid, match=why):
            check_proof(self.network, Proof(offer, evidence))


@pytest.fixture(scope="module", params=[4, 7])
def court(request, tmp_path_factory):
    return Court(tmp_path_factory.mktemp("court"), request.param)


def test_it_takes_one_more_complaint_than_may_lie(court):
    offer = court.offer()
    check_proof(court.network, Proof(offer, court.complaints(offer, court.enough)))
    for count in range(len(court.enough)):
        court.acquits(offer, court.complaints(offer, court.enough[:count]))


def test_one_witness_cannot_complain_for_several(court):
    offer = court.offer()
    (vote,) = court.complaints(offer, [1]).signed
    court.acquits(offer, Complaints((vote,) * len(court.enough)))
    for step in (1, len(court.seats)):
        seats = (1 + step * i for i in range(len(court.enough)))
        court.acquits(offer, Complaints(tuple(replace(vote, seat=seat) for seat in seats)))


def test_complaints_hold_for_their_own_offer_only(court):
    court.acquits(court.offer(), court.complaints(court.offer(salt=b"s" * 32), court.enough))


def test_shares_of_another_secret_convict_and_true_shares_never_do(court):
    honest, crooked = court.offer(), court.offer(dealt=b"x" * 32)
    for seats in combinations(range(len(court.seats)), escrow.needed(court.network)):
        check_proof(court.network, Proof(crooked, court.shares(crooked, seats)))
        court.acquits(honest, court.shares(honest, seats))


def test_missing_repeated_moved_and_invented_shares_convict_nobody(court):
    offer = court.offer()
    first, second, *rest = court.shares(offer, range(escrow.needed(court.network))).shares
    for pairs in [
        (first,),
        (first, first),
        ((0, second[1]), (1, first[1])),
        (first, (1, bytes(32))),
        (first, (1000, second[1])),
    ]:
        court.acquits(offer, WrongShares((*pairs, *rest)))


@pytest.mark.parametrize("wrong", range(5))
def test_only_the_wrong_frame_convicts(court, wrong):
    offer, evidence = court.piece(wrong)
    check_proof(court.network, Proof(offer, evidence.pop(wrong)))
    for sound in evidence:
        court.acquits(offer, sound)


def test_an_honest_piece_cannot_be_made_to_look_wrong(court):
    offer, evidence = court.piece()
    first, last = evidence[0], evidence[4]
    inner = frames.leaf(first.frame) + first.path[0]
    for forged in [
        replace(first, secret=b"x" * 32),
        replace(first, index=1),
        replace(first, index=8),
        replace(last, index=5),
        replace(first, frame=first.frame[:-1]),
        replace(first, frame=inner, path=first.path[1:]),
        replace(first, frame=inner, path=(b"", *first.path[1:])),
        replace(last, frame=frames.leaf(last.frame), path=last.path[1:]),
    ]:
        court.acquits(offer, forged)


def test_a_result_that_promises_nothing_convicts_nobody(court):
    offer, evidence = court.piece(wrong=0, checked=False)
    court.acquits(offer, evidence[0])


def test_offer_that_the_server_did_not_sign_convicts_nobody(court):
    altered = replace(court.offer(), lock=bytes(32))
    evidence = court.shares(altered, range(escrow.needed(court.network)))
    court.acquits(altered, evidence, "offer is forged")
    court.acquits(court.sign(altered, seat=1), evidence, "offer is forged")


def test_strangers_offer_is_no_proof(court, tmp_path):
    stranger = Court(tmp_path, 4).server
    offer = stranger.identity.sign(court.network.id, replace(court.offer(), member=stranger.own))
    court.acquits(offer, court.complaints(offer, court.enough), "pass is forged")
