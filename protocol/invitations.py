"""All that a member needs to find its network, as one word to send by mail or chat."""

import base64
import re
from typing import NamedTuple

from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import Digest, decode, encode, sha256
from scripnet.protocol.errors import BadInput, Invalid

# Like a card, an invitation has only letters and digits, so a double click selects all of it. They
# spell the length of the body, the body and a checksum. The length finds the end inside a letter.
PREFIX = "invite1"
LONGEST = 16 * 1024  # bytes in the body, which keeps the word within a command line on Windows
# In a home that came after a renewal, this file has the id to join with, in hex.
FOUNDING_FILE = "founding"
_CHECK = 6
# What mail and chat put into a long word: markup, escaped line ends, and any other punctuation.
_NOISE = re.compile(r"</?(?:w?br|p|div|span)\b[^<>]{0,200}>|&#?\w{2,6};|=20|\\[rn]|[^a-z0-9]")


class Invitation(NamedTuple):
    network: bytes  # the founding id
    brokers: str  # URLs with commas between, which have no login and name no file
    authorities: tuple[bytes, ...] = ()  # certificates in DER; none means the system's


class LaterGrant(Grant, frozen=True, tag="pass"):
    """A pass file from after a renewal. It also has the id to join with, which nobody signs."""

    founding: Digest | None = None


def invitation_text(invitation: Invitation) -> str:
    if len(body := encode(tuple(invitation))) > LONGEST:
        raise BadInput(
            f"an invitation holds at most {LONGEST // 1024} KiB: name a CA file with only the "
            "broker's own authority, or none if that is a public one"
        )
    return PREFIX + _spelled(len(body).to_bytes(2) + body)


def mentions_invitation(text: str) -> bool:
    return PREFIX in _bare(text)


def read_invitation(text: str) -> Invitation:
    """Find the one invitation in a text, which may be a whole letter, wrapped and quoted."""
    text, found = _bare(text), set[Invitation]()
    fault = BadInput(f"an invitation begins with {PREFIX!r}; `scripnet invite` prints it")
    for mark in re.finditer(PREFIX, text):
        try:
            found.add(_read(text, mark.end()))
        except BadInput as error:
            fault = error
    if len(found) > 1:
        raise BadInput(f"there are {len(found)} different invitations in it; keep only one")
    if not found:
        raise fault
    return found.pop()


def _bare(text: str) -> str:
    return _NOISE.sub("", text.lower().replace("\0", ""))


def _spelled(data: bytes) -> str:
    checked = data + sha256(PREFIX.encode() + data)[:_CHECK]
    return base64.b32encode(checked).decode().rstrip("=").lower()


def _bytes(letters: str) -> bytes:
    return base64.b32decode(letters + "=" * (-len(letters) % 8), casefold=True)


def _read(text: str, start: int) -> Invitation:
    damaged = BadInput(
        "the invitation is cut short or damaged. Copy all of it again, in quotes if it has "
        "several lines, or save the message as a file and name that"
    )
    try:
        size = 2 + int.from_bytes(_bytes(text[start : start + 8])[:2])
        letters = text[start : start + (8 * (size + _CHECK) + 4) // 5]
        data = _bytes(letters)[:size]
    except ValueError:
        raise damaged from None
    if _spelled(data) != letters:
        raise damaged
    try:
        return Invitation(*decode(data[2:], tuple[Digest, str, tuple[bytes, ...]]))
    except Invalid:
        raise BadInput("the invitation is not one that `scripnet invite` made") from None
