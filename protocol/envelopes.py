"""Envelopes between two members: X25519, HKDF-SHA256, AES-256-GCM."""

import functools
from contextlib import suppress

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from scripnet.protocol.cache import Cache
from scripnet.protocol.charter import Card, Network, Pass
from scripnet.protocol.encoding import Record, decode, encode, require_version, statement
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import Identity
from scripnet.protocol.limits import LETTERS
from scripnet.protocol.messages import Hello, Letter, Ref

WIRE_VERSION = 1
CONTACTS = 10_000
# How many cipher objects are cached. Each takes far more memory than its key, and costs more to
# make than to use.
CIPHERS = 128


class Envelope(Record, frozen=True):
    """An encrypted batch of letters.

    One with an empty box is a "knock": a Hello from a sender that lacks the recipient's pass, and
    so cannot encrypt to it yet.
    """

    VERSION = WIRE_VERSION
    version: int
    sender: Pass
    nonce: Ref
    box: bytes


class Keyring:
    """One member's identity in one network, and the pairwise keys that it shares with others."""

    def __init__(self, network: Network, identity: Identity, own: Pass) -> None:
        self.network = network
        self.identity = identity
        self.own = own
        self._cards: Cache[bytes, Card] = Cache(CONTACTS)
        self._pairs: Cache[Card, bytes] = Cache(CONTACTS)
        self._ready = functools.lru_cache(CIPHERS)(AESGCM)

    def card(self, key: bytes) -> Card | None:
        return self.network.witnesses.get(key) or self._cards.get(key)

    def name(self, key: bytes) -> str:
        card = self.card(key)
        return card.name if card else key.hex()

    def admit(self, shown: Pass) -> Card:
        if self.card(shown.card.key) != shown.card:
            self.network.check_pass(shown)
            self._cards[shown.card.key] = shown.card
        return shown.card

    def encrypt(self, to: Card, nonce: bytes, purpose: bytes, data: bytes) -> bytes:
        return self._cipher(to).encrypt(nonce, data, purpose + self.identity.key)

    def decrypt(self, sender: Card, nonce: bytes, purpose: bytes, box: bytes) -> bytes:
        try:
            return self._cipher(sender).decrypt(nonce, box, purpose + sender.key)
        except InvalidTag:
            raise Invalid("the seal does not hold") from None

    def seal(self, to: Card, nonce: bytes, letters: bytes) -> bytes:
        """`letters` is an encoded array of Letter."""
        box = self.encrypt(to, nonce, b"post", letters)
        return encode(Envelope(WIRE_VERSION, self.own, nonce, box))

    def knock(self, ref: bytes) -> bytes:
        return encode(Envelope(WIRE_VERSION, self.own, ref, b""))

    def unseal(self, packet: bytes) -> tuple[bytes, list[Letter]]:
        """The sender's key and its letters."""
        envelope = decode(packet, Envelope)
        if envelope.version != WIRE_VERSION:
            require_version("envelope", envelope.version, WIRE_VERSION)
        sender = self.admit(envelope.sender)
        if not envelope.box:
            return sender.key, [Letter(envelope.nonce, Hello())]
        box = self.decrypt(sender, envelope.nonce, b"post", envelope.box)
        try:
            letters = decode(box, list[Letter])
        except Invalid:
            if not (letters := _decodable_letters(box)):
                raise
        if len(letters) > LETTERS:
            raise Invalid("too many letters in one envelope")
        return sender.key, letters

    def _cipher(self, other: Card) -> AESGCM:
        if (key := self._pairs.get(other)) is None:
            info = statement("pair", self.network.id, *sorted((self.identity.key, other.key)))
            key = HKDF(SHA256(), 32, None, info).derive(self.identity.agree(other.seal))
            self._pairs[other] = key
        return self._ready(key)


def _decodable_letters(box: bytes) -> list[Letter]:
    """The letters that can be decoded. A later release may mix in kinds that we do not know."""
    letters = []
    if len(items := decode(box, list[msgspec.Raw])) <= LETTERS:
        for item in items:
            with suppress(Invalid):
                letters.append(decode(bytes(item), Letter))
    return letters
