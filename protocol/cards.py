"""A member's public keys as one line of text, to send by any means and keep in a spreadsheet."""

import base64
from typing import NamedTuple

from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.keys import Identity

# A card starts with letters and has no punctuation, so that a spreadsheet never takes it for a
# number, date or formula, and a double click selects all of it.
PREFIX = "card1"
_LENGTH = len(PREFIX) + 112
_PROBE = Identity(bytes(32))


class PublicKeys(NamedTuple):
    key: bytes
    seal: bytes


def card_text(keys: PublicKeys) -> str:
    body = keys.key + keys.seal
    return PREFIX + base64.b32encode(body + sha256(PREFIX.encode() + body)[:6]).decode().lower()


def read_card(text: str) -> PublicKeys:
    """Case and white space are ignored, since mail and chat programs wrap long lines."""
    text = "".join(text.split()).lower()
    if not text.startswith(PREFIX):
        raise BadInput(f"a card begins with {PREFIX!r}; `scripnet keygen` prints it")
    if len(text) != _LENGTH:
        raise BadInput(f"the card has {len(text)} characters, not {_LENGTH}; copy all of it again")
    try:
        body = base64.b32decode(text[len(PREFIX) :].upper())
    except ValueError:
        body = b""
    keys = PublicKeys(body[:32], body[32:64])
    if card_text(keys) != text:
        raise BadInput("the card fails its checksum; copy it again")
    try:
        _PROBE.agree(keys.seal)
    except Invalid:
        raise BadInput("the card holds an unusable key; `scripnet keygen` makes a card") from None
    return keys
