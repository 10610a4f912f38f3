"""The format of the archive that witnesses keep for members who were offline during renewals.

The archive is the designer's retained messages, packed into pages. The designer signs an index of
the pages' digests, so a witness can take a page from anyone, knows which it lacks, and stores
nothing else.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated

import msgspec

from scripnet.protocol.encoding import Count, Digest, Signature, Signed, encode
from scripnet.protocol.limits import PACKET

PAGE = 48 * 1024  # bytes, unless one message alone is larger
PAGES = 3600  # so that an index fits in a packet

Page = list[tuple[str, bytes]]  # topics, each with its payload


class ArchiveIndex(Signed, frozen=True):
    """Signed under the current charter. Each admission makes a later edition."""

    DOMAIN = "archive"
    edition: Count
    pages: Annotated[tuple[Digest, ...], msgspec.Meta(max_length=PAGES)]
    signature: Signature = b""


def paged(packets: Mapping[str, bytes]) -> Iterator[bytes]:
    """Pack messages into encoded pages. One that is too large for a packet is left out."""
    page: Page = []
    size = 0
    for item in packets.items():
        if (length := len(encode([item]))) > PACKET:
            continue
        if page and size + length > PAGE:
            yield encode(page)
            page, size = [], 0
        page.append(item)
        size += length
    if page:
        yield encode(page)
