"""The charter, members' passes, and the committees that follow from a charter."""

import itertools
from typing import Annotated

import msgspec

from scripnet.protocol import limits
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import (
    CHARTER_VERSION,
    Count,
    Key,
    Record,
    Signature,
    Signed,
    sha256,
    signed_bytes,
    statement,
)
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed

REMEMBERED = 2048  # how many committees are cached, and how many verified passes
TRANSFERS = 1024  # how many transfers have their verified signatures cached


class Card(Record, frozen=True):
    """A member's name and public keys.

    `key` verifies the member's signatures, and in hex is its id. `seal` is for encrypting to it.
    """

    name: Annotated[str, msgspec.Meta(min_length=1, max_length=limits.NAME)]
    key: Key
    seal: Key


class Pass(Signed, frozen=True):
    DOMAIN = "pass"
    card: Card
    signature: Signature = b""


class Charter(Signed, frozen=True):
    """The rules of one network.

    `ratio` and `beta` are None if the designer gave the supply and threshold directly.
    """

    DOMAIN = "charter"
    VERSION = CHARTER_VERSION
    designer: Key
    ratio: float | None
    beta: float | None
    rho: float
    supply: float
    threshold: Count
    witnesses: Annotated[tuple[Card, ...], msgspec.Meta(max_length=limits.POOL)]
    committee: Annotated[int, msgspec.Meta(ge=1, le=limits.COMMITTEE)]
    bytes_per_token: Annotated[int, msgspec.Meta(ge=1, le=2**62)]
    signature: Signature = b""


def tolerated(committee: int) -> int:
    """The number f of faulty witnesses that a committee of this size tolerates."""
    return (committee - 1) // 3


class Network:
    """A charter with a valid signature, and caches of what was derived or verified under it."""

    def __init__(self, charter: Charter) -> None:
        check_signed(b"", charter, charter.designer)
        self.charter = charter
        self.id = sha256(signed_bytes(b"", charter))
        self.witnesses = {card.key: card for card in charter.witnesses}
        if not charter.committee <= len(self.witnesses) == len(charter.witnesses):
            raise Invalid("the charter has too few distinct witnesses for a committee")
        self.faulty = tolerated(charter.committee)
        # With f = `faulty`, any two quorums share f + 1 witnesses, so at least one honest one.
        self.quorum = (charter.committee + self.faulty) // 2 + 1
        # For each transfer, the signatures that are known to be valid, by signer.
        self.sound: Cache[Signed, dict[bytes, bytes]] = Cache(TRANSFERS)
        self._sound_passes: Cache[Pass, None] = Cache(REMEMBERED)
        self._committees: Cache[int, tuple[bytes, ...]] = Cache(REMEMBERED)

    def committee(self, serial: int) -> tuple[bytes, ...]:
        """The keys of a token's witnesses, in seat order."""
        if (seats := self._committees.get(serial)) is None:
            seats = self._committees[serial] = self._draw(serial)
        return seats

    def _draw(self, serial: int) -> tuple[bytes, ...]:
        pool = self.charter.witnesses
        stem = statement("committee", self.id, serial)
        seats: list[bytes] = []
        for draw in itertools.count():
            number = int.from_bytes(sha256(stem + draw.to_bytes(4))[:8])
            if (key := pool[number % len(pool)].key) not in seats:
                seats.append(key)
            if len(seats) == self.charter.committee:
                break
        return tuple(seats)

    def check_pass(self, shown: Pass) -> None:
        if shown not in self._sound_passes:
            check_signed(self.id, shown, self.charter.designer)
            self._sound_passes[shown] = None
