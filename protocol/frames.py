"""The encrypted frames in which a result travels, and the greeting of a direct connection."""

import functools
import re
import threading
from collections.abc import Sequence
from typing import NamedTuple, cast

from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME

# The frames of a file are "checked": each begins with the hash of its plaintext. That hash is
# called the frame's promise, and takes this many bytes.
PROMISE = 32

# The listener sends this first, so a buyer that is pointed at some other service can tell, and
# writes nothing to it.
BANNER = b"scripnet sealed frames 1\n"
GREETING = 51  # bytes
_GREETING = re.compile(rb"scripnet ([0-9a-f]{32}) ([0-9a-f]{8})\n")


def frame_count(size: int) -> int:
    return max(1, -(-size // FRAME))


def lengths(size: int, checked: bool = False) -> list[int]:
    starts = range(0, max(size, 1), FRAME)
    return [min(FRAME, size - start) + PROMISE * checked for start in starts]


def frame_of(data: bytes, index: int) -> bytes:
    return data[index * FRAME : (index + 1) * FRAME]


def crypt(secret: bytes, index: int, data: bytes | memoryview) -> bytes:
    """Encrypt or decrypt one frame.

    The cipher has no authentication tag on purpose. The offer already commits to the frames and the
    secret, so a tag would add nothing. It would also let a server sell frames with a bad tag, which
    even the right secret would not open.
    """
    return _stream(secret, index).update(data)


def crypt_into(secret: bytes, index: int, data: bytes | memoryview, out: memoryview) -> None:
    """Like `crypt`, but it writes into `out`, which halves the cost."""
    _stream(secret, index).update_into(data, out)


def checked_frame(secret: bytes, index: int, plain: bytes, promise: bytes) -> bytes:
    frame = bytearray(PROMISE + len(plain))
    frame[:PROMISE] = promise
    crypt_into(secret, index, plain, memoryview(frame)[PROMISE:])
    # The bytearray is not converted to bytes, since the copy would cost as much as the encryption.
    # It gives the same SHA-256 and the same encoding as bytes would.
    return cast(bytes, frame)


def _stream(secret: bytes, index: int) -> CipherContext:
    stream = _keyed(secret, threading.get_ident())
    stream.reset_nonce(index.to_bytes(8) + bytes(8))
    return stream


@functools.lru_cache(32)
def _keyed(secret: bytes, thread: int) -> CipherContext:
    """Cache the cipher, since setting a key costs half as much as encrypting a frame.

    `thread` is only part of the cache's key, because threads cannot share a context.
    """
    key = algorithms.AES(sha256(b"scripnet result" + secret))
    return Cipher(key, modes.CTR(bytes(16))).encryptor()


def decrypt_all(secret: bytes, sealed: bytes) -> bytes:
    count = frame_count(len(sealed))
    return b"".join(crypt(secret, index, frame_of(sealed, index)) for index in range(count))


def leaf(frame: bytes | memoryview) -> bytes:
    return sha256(frame)


def root(leaves: Sequence[bytes]) -> bytes:
    """The Merkle root. The offer states the size, which fixes the tree's shape."""
    while len(leaves) > 1:
        leaves = _parents(leaves)
    return leaves[0]


def path(leaves: Sequence[bytes], index: int) -> tuple[bytes, ...]:
    """A leaf's sibling at each level; empty where it has none."""
    siblings = []
    while len(leaves) > 1:
        siblings.append(leaves[index ^ 1] if index ^ 1 < len(leaves) else b"")
        leaves, index = _parents(leaves), index // 2
    return tuple(siblings)


def root_from(node: bytes, index: int, count: int, siblings: Sequence[bytes]) -> bytes | None:
    """The Merkle root that a path leads to, or None if it does not fit a tree of `count` leaves."""
    if index >= count or len(siblings) != (count - 1).bit_length():
        return None
    for sibling in siblings:
        if len(sibling) != (32 if index ^ 1 < count else 0):
            return None
        node = sha256(sibling + node if index % 2 else node + sibling)
        index, count = index // 2, (count + 1) // 2
    return node


def _parents(level: Sequence[bytes]) -> list[bytes]:
    return [sha256(b"".join(level[i : i + 2])) for i in range(0, len(level), 2)]


class Greeting(NamedTuple):
    label: str
    first: int  # the first frame that the buyer lacks


def write_greeting(label: bytes, first: int) -> bytes:
    """The line with which a buyer asks for the result named by `label`, from frame `first` on.

    The seller chooses both the label and the host that the buyer dials. The label is written in
    hex, so that a seller cannot use it to send commands to some other service.
    """
    return f"scripnet {label.hex()} {first:08x}\n".encode()


def read_greeting(data: bytes) -> Greeting:
    if not (found := _GREETING.fullmatch(data)):
        raise Invalid("malformed greeting")
    return Greeting(found[1].decode(), int(found[2], 16))
