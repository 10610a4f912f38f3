"""Packs a renewed network's messages for its witnesses to keep."""

import os
from collections.abc import Mapping
from pathlib import Path

from scripnet.node.asyncio_helpers import log
from scripnet.node.storage.home import read_document
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import DESIGNER_FILE, KeyDocument, Renewal
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.keys import Identity
from scripnet.protocol.renewal import next_designer
from scripnet.protocol.renewal_archive import PAGES, ArchiveIndex, index_topic, page_topic, paged


def archive_packets(
    path: str | os.PathLike[str],
    network: Network,
    renewals: list[Renewal],
    grants: Mapping[str, bytes],
) -> dict[str, bytes]:
    """The archive's pages and then their index, by topic. A network never renewed has none."""
    if not renewals:
        return {}
    if (designer := _designer(Path(path, DESIGNER_FILE), network, len(renewals))) is None:
        log.warning(
            "%s lacks this network's %s, so its witnesses are not told what to keep for members "
            "who were away",
            path,
            DESIGNER_FILE,
        )
        return {}
    # Each renewal gets pages of its own, so that they stay the same at later renewals and a witness
    # need not fetch them again.
    parts = [grants, *(each.packets() for each in reversed(renewals))]
    pages = {sha256(page): page for part in parts for page in paged(part)}
    if len(pages) > PAGES:
        log.warning("witnesses keep only the latest renewals: the rest would pass their limit")
        pages = dict(list(pages.items())[:PAGES])
    index = designer.sign(network.id, ArchiveIndex(len(grants), tuple(pages)))
    packets = {page_topic(network.id, digest): page for digest, page in pages.items()}
    return {**packets, index_topic(network.id): encode(index)}


def _designer(file: Path, network: Network, renewals: int) -> Identity | None:
    if not file.exists():
        return None
    designer = Identity(read_document(file, KeyDocument).seed)
    for _ in range(renewals + 1):
        if designer.key == network.charter.designer:
            return designer
        designer = next_designer(designer)
    return None
