"""Every field that a peer fills has a greatest length, or a stated reason to need none."""

from typing import get_args

import pytest
from msgspec import inspect

from scripnet.protocol import limits
from scripnet.protocol.archive import ArchiveIndex
from scripnet.protocol.charter import Charter, Pass
from scripnet.protocol.counters import Activity, Counters, CutShort, Holding
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.envelopes import Envelope
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof, WrongContent
from scripnet.protocol.messages import Body, Letter, Presence, Proven
from scripnet.protocol.offers import Offer
from scripnet.protocol.renewal import Overlooked, Settlement, Succession
from scripnet.protocol.tokens import Allotment, Token, Transfer, Vote
from scripnet.protocol.voting import Entry

PUBLISHED = [Presence, Proof, Charter, Succession, Settlement, Allotment, ArchiveIndex]
ON_THE_WIRE = [*get_args(Body), Letter, Envelope, *PUBLISHED, Counters, CutShort, Activity, Holding]

# These are bounded only by the packet that carries them.
OPEN = {
    "opened at once, and not kept": {"Envelope.box"},
    "data whose length must be the one announced, and is counted in bytes": {
        *("Request.argument", "Offered.frame", "Frame.data", "Slice.data")
    },
    "a page, whose items are bounded and are taken one by one": {
        *("Findings.entries", "Account.entries", "Account.overlooked", "Account.cheats"),
        *("Matches.listings", "Contents.files", "Described.pieces"),
    },
    "kept only if the designer signed it": {
        *("Settlement.kept", "Settlement.paid", "Allotment.mints")
    },
    # Wallets may hold padded proofs that an earlier release accepted, and these must decode.
    "part of a proof, of which one is kept for each cheat, within `limits.PROOF`": {
        *("Proven.proof", "WrongShares.shares", "WrongContent.frame", "WrongContent.path")
    },
}


def open_fields(kind, name=""):
    match kind:
        case inspect.StructType():
            parts = [(each.type, f"{kind.cls.__name__}.{each.name}") for each in kind.fields]
        case inspect.UnionType():
            parts = [(each, name) for each in kind.types]
        case inspect.TupleType():
            parts = [(each, name) for each in kind.item_types]
        case inspect.VarTupleType():
            return open_fields(kind.item_type, name) | ({name} if not kind.max_length else set())
        case inspect.StrType(pattern=str(pattern)) if pattern.endswith(r"}\Z"):
            return set()
        case inspect.BytesType() | inspect.StrType():
            return set() if kind.max_length else {name}
        case inspect.IntType() | inspect.FloatType() | inspect.BoolType():
            return set()
        case inspect.NoneType() | inspect.LiteralType():
            return set()
        case _:
            raise NotImplementedError(kind)
    return set().union(*(open_fields(*part) for part in parts))


def test_every_field_is_bounded_or_has_a_reason():
    found = set().union(*(open_fields(inspect.type_info(kind)) for kind in ON_THE_WIRE))
    assert found == set().union(*OPEN.values())


@pytest.mark.parametrize("kind", [Token, Entry, Overlooked, Offer, Pass, Presence, Complaints])
def test_a_record_that_is_kept_by_the_item_has_no_open_field(kind):
    assert open_fields(inspect.type_info(kind)) == set()


def test_a_token_has_no_more_votes_than_a_committee_has_seats():
    transfer = Transfer(0, 1, bytes(32), bytes(32), bytes(32), bytes(64))
    votes = tuple(Vote(seat, bytes(64)) for seat in range(limits.COMMITTEE + 1))
    assert decode(encode(Token(transfer, votes[1:])), Token).votes == votes[1:]
    with pytest.raises(Invalid):
        decode(encode(Token(transfer, votes)), Token)


def test_the_largest_proof_that_a_client_makes_is_allowed_and_fits_an_envelope():
    key, most, signature = bytes(32), 2**62, bytes(64)
    member = (("\U0001f600" * limits.NAME, key, key), signature)
    shares = ((bytes(48), key),) * limits.COMMITTEE
    offer = (member, key, most, most, key, key, most, True, key, key, shares, signature)
    evidence = WrongContent(key, most, bytes(limits.FRAME + 32), (key,) * 62)
    assert len(encode(decode(encode((offer, evidence)), Proof))) <= limits.PROOF
    box = encode([Letter(bytes(12), Proven(bytes(limits.PROOF)))]) + bytes(16)
    assert len(encode(Envelope(1, member, bytes(12), box))) <= limits.PACKET
