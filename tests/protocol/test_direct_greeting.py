import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripnet.protocol import frames
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.frames import GREETING, read_greeting, write_greeting
from scripnet.protocol.messages import Pickup

GOOD = write_greeting(b"\xab" * 16, 10)


@given(st.binary(min_size=16, max_size=16), st.integers(0, 2**32 - 1))
def test_a_greeting_has_one_length_and_a_seller_chooses_only_hex_digits(label, first):
    data = write_greeting(label, first)
    assert len(data) == GREETING and re.fullmatch(rb"scripnet [0-9a-f ]+\n", data)
    assert read_greeting(data) == (label.hex(), first)


@pytest.mark.parametrize("data", [b"", GOOD[:-1], GOOD + b"\n", GOOD.upper(), b" " + GOOD[1:]])
def test_anything_else_is_no_greeting(data):
    with pytest.raises(Invalid):
        read_greeting(data)


@pytest.mark.parametrize(
    "fields",
    [
        (b"short", "", "", 1),
        (bytes(16), "a" * 513, "", 1),
        (bytes(16), "", "host\n", 1),
        (bytes(16), "", "a/b", 1),
        (bytes(16), "", "host", 65536),
    ],
)
def test_a_pickup_out_of_bounds_is_not_read(fields):
    with pytest.raises(Invalid):
        decode(encode(Pickup(*fields)), Pickup)


def test_a_frames_cipher_does_not_depend_on_the_frame_before_it():
    secret = b"k" * 32
    first = frames.crypt(secret, 1, bytes(40))
    assert frames.crypt(secret, 2, bytes(7)) != first[:7]
    assert frames.crypt(secret, 1, bytes(40)) == first
