"""Content ids. A file is cut into pieces, one token each, and a piece into frames."""

from collections.abc import Iterable

from scripnet.protocol.encoding import sha256, statement
from scripnet.protocol.errors import Invalid

SERVICE = "scripnet.files"
# No service, but a mark beside that one in a presence: this sharer answers the calls for buckets.
BUCKETS = "scripnet.buckets"
PIECES = 65_536  # the most pieces in a file
DESCRIBED = 2048  # the most piece digests in one `Described` answer
QUERY = 1024  # the most characters in a search query or a listed name


def piece_count(size: int, piece_size: int) -> int:
    return -(-size // piece_size)


def piece_digest(frame_digests: Iterable[bytes]) -> bytes:
    return sha256(b"".join(frame_digests))


def content_id(size: int, pieces: Iterable[bytes]) -> bytes:
    return sha256(statement("file", b"", size, tuple(pieces)))


def piece_argument(content: bytes, index: int) -> bytes:
    return content + index.to_bytes(4)


def read_piece_argument(argument: bytes) -> tuple[bytes, int]:
    if len(argument) != 36:
        raise Invalid("a piece is named by a content id and four bytes")
    return argument[:32], int.from_bytes(argument[32:])
