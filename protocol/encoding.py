"""The one canonical encoding (MessagePack arrays), and the bytes that a signature covers."""

import functools
import hashlib
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar

import msgspec

from scripnet.protocol.errors import Invalid

# The version of a charter and of everything signed under it. Network ids and tokens depend on this
# number, so it is never raised: a later version must define new statements beside these.
CHARTER_VERSION = 1

Key = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Digest = Key
Signature = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]

T = TypeVar("T")


class Record(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """Encoded as the array of its fields."""

    # If this is set, every later version of the record begins with its version number, so that
    # `decode` can tell a newer record from a malformed one.
    VERSION: ClassVar[int | None] = None


class Signed(Record, frozen=True):
    """A record whose last field is a signature over the others."""

    DOMAIN: ClassVar[str]


class _Head(msgspec.Struct, array_like=True):
    version: int


encode = msgspec.msgpack.Encoder().encode
_decoder = functools.cache(msgspec.msgpack.Decoder[Any])


def decode(data: bytes, kind: type[T]) -> T:
    try:
        value: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        if known := getattr(kind, "VERSION", None):
            with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                require_version(kind.__name__.lower(), _decoder(_Head).decode(data).version, known)
        raise Invalid(f"malformed record: {error}") from None
    return value


def require_version(what: str, found: int, known: int) -> None:
    if found != known:
        advice = "; upgrade scripnet to read it" if found > known else ""
        raise Invalid(f"the {what} has version {found}, not {known}{advice}") from None


def statement(domain: str, network: bytes, *fields: object) -> bytes:
    """Bytes to sign or hash, which mean nothing in another domain, version or network."""
    return encode(("scripnet", CHARTER_VERSION, domain, network, *fields))


def signed_bytes(network: bytes, record: Signed) -> bytes:
    return statement(record.DOMAIN, network, *msgspec.structs.astuple(record)[:-1])


def sha256(data: bytes | memoryview) -> bytes:
    return hashlib.sha256(data).digest()


def digest(record: Record) -> bytes:
    return sha256(encode(record))
