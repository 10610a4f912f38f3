from contextlib import suppress
from typing import get_args

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect

from scripnet.protocol.charter import Charter
from scripnet.protocol.encoding import decode, encode, statement
from scripnet.protocol.envelopes import Envelope
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.messages import Body, Frame, Letter, Presence, Survey

KINDS = [*get_args(Body), Letter, Presence, Proof, Envelope, Charter]


def values(kind):
    """Follows the declared types, so a new field or message is covered with no change here."""
    match kind:
        case inspect.StructType():
            return st.builds(kind.cls, *(values(field.type) for field in kind.fields))
        case inspect.UnionType():
            return st.one_of(*map(values, kind.types))
        case inspect.VarTupleType():
            return st.lists(values(kind.item_type), max_size=2).map(tuple)
        case inspect.TupleType():
            return st.tuples(*map(values, kind.item_types))
        case inspect.BytesType():
            return st.binary(min_size=kind.min_length or 0, max_size=kind.max_length)
        case inspect.StrType(pattern=str(pattern)):
            return st.from_regex(pattern)
        case inspect.StrType():
            return st.text(min_size=kind.min_length or 0, max_size=kind.max_length)
        case inspect.IntType():
            return st.integers(kind.ge or 0, kind.le or 2**63 - 1)
        case inspect.FloatType():
            return st.floats(allow_nan=False)
        case inspect.LiteralType():
            return st.sampled_from(kind.values)
        case inspect.BoolType():
            return st.booleans()
        case inspect.NoneType():
            return st.none()
    raise NotImplementedError(kind)


records = st.one_of(*(values(inspect.type_info(kind)) for kind in KINDS))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(data=st.data())
def test_a_record_survives_the_round_trip(kind, data):
    record = data.draw(values(inspect.type_info(kind)))
    assert decode(encode(record), kind) == record


def longhand(value):
    """The same MessagePack value with every array, string and number at its widest."""
    match value:
        case list():
            return b"\xdd" + len(value).to_bytes(4) + b"".join(map(longhand, value))
        case bytes():
            return b"\xc6" + len(value).to_bytes(4) + value
        case str():
            return b"\xdb" + len(value.encode()).to_bytes(4) + value.encode()
        case int() if not isinstance(value, bool):
            return b"\xcf" + value.to_bytes(8)
    return encode(value)


@given(records)
def test_a_record_has_one_encoding_however_it_was_spelled(record):
    spelled = longhand(msgspec.msgpack.decode(encode(record)))
    assert spelled != encode(record)
    assert encode(decode(spelled, type(record))) == encode(record)


@given(records, st.data())
def test_a_record_cut_short_or_padded_is_invalid(record, data):
    whole = encode(record)
    for bad in (whole[: data.draw(st.integers(0, len(whole) - 1))], whole + b"\x00"):
        with pytest.raises(Invalid):
            decode(bad, type(record))


@given(records, st.integers(0, 2**16), st.binary(min_size=1))
def test_garbage_raises_only_invalid(record, at, junk):
    whole = encode(record)
    at %= len(whole)
    for bad in (junk, whole[:at] + junk + whole[at + len(junk) :]):
        for kind in KINDS:
            with suppress(Invalid):
                assert type(decode(bad, kind)) is kind


@pytest.mark.parametrize(
    "bad",
    [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", encode(["survey", -1]), encode(["survey", 1, 2])],
    ids=["deep", "long", "negative", "extra field"],
)
def test_a_value_out_of_bounds_is_invalid(bad):
    with pytest.raises(Invalid):
        decode(bad, Survey)


def test_the_bytes_are_pinned():
    assert encode(Frame(300, b"hi")) == b"\x93\xa5frame\xcd\x01\x2c\xc4\x02hi"
    assert statement("vote", b"n", 7) == b"\x95\xa8scripnet\x01\xa4vote\xc4\x01n\x07"
