"""A member's secret, and the signing and key agreement done with it."""

import hmac
from typing import TypeVar

import msgspec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from nacl import bindings as sodium
from nacl.exceptions import BadSignatureError

from scripnet.protocol.encoding import Signed, signed_bytes
from scripnet.protocol.errors import Invalid

S = TypeVar("S", bound=Signed)


class Identity:
    """Everything secret about a member follows from one seed, so the seed alone restores it."""

    def __init__(self, seed: bytes) -> None:
        self._seed = seed
        self.key, self._signing = sodium.crypto_sign_seed_keypair(self.derive(b"sign"))
        self._sealing = X25519PrivateKey.from_private_bytes(self.derive(b"seal"))
        self.seal = self._sealing.public_key().public_bytes_raw()

    def derive(self, label: bytes) -> bytes:
        return hmac.digest(self._seed, b"scripnet " + label, "sha256")

    def signature(self, message: bytes) -> bytes:
        return sodium.crypto_sign(message, self._signing)[:64]

    def sign(self, network: bytes, record: S) -> S:
        signature = self.signature(signed_bytes(network, record))
        return msgspec.structs.replace(record, signature=signature)

    def agree(self, seal: bytes) -> bytes:
        try:
            return self._sealing.exchange(X25519PublicKey.from_public_bytes(seal))
        except ValueError:
            raise Invalid("unusable sealing key") from None


def verifies(key: bytes, message: bytes, signature: bytes) -> bool:
    if len(key) != 32 or len(signature) != 64:
        return False
    try:
        sodium.crypto_sign_open(signature + message, key)
    except BadSignatureError:
        return False
    return True


def check_signed(network: bytes, record: Signed, key: bytes) -> None:
    if not verifies(key, signed_bytes(network, record), msgspec.structs.astuple(record)[-1]):
        raise Invalid(f"the {record.DOMAIN} is forged or belongs to another network")
