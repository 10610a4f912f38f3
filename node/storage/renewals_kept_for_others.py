"""Stores the archive of renewals that a witness keeps for others, in the wallet's `meta` table."""

from collections.abc import Collection

from scripnet.node.storage.wallet import ARCHIVE, Wallet
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.renewal_archive import Page

_PAGE = ARCHIVE + b"page/"  # followed by a page's digest; the row lists the page's topics


class Archive:
    def __init__(self, wallet: Wallet) -> None:
        self._wallet = wallet
        self._meta = wallet.meta

    def get(self, topic: str) -> bytes | None:
        return self._meta.get(_key(topic))

    def put(self, topic: str, packet: bytes) -> None:
        if self.get(topic) != packet:
            self._meta.put(_key(topic), packet)

    def renewed_networks(self) -> list[bytes]:
        """The ids of the networks whose succession is in the archive."""
        rows = self._wallet.notes(prefix := ARCHIVE + b"succession/")
        return [bytes.fromhex(key.removeprefix(prefix).decode()) for key, _ in rows]

    def has_page(self, digest: bytes) -> bool:
        return self._meta.get(_PAGE + digest) is not None

    def page(self, digest: bytes) -> bytes | None:
        if (row := self._meta.get(_PAGE + digest)) is None:
            return None
        return encode([(topic, self.get(topic)) for topic in decode(row, list[str])])

    def put_page(self, digest: bytes, page: Page) -> None:
        for topic, packet in page:
            self.put(topic, packet)
        self._meta.put(_PAGE + digest, encode([topic for topic, _ in page]))

    def keep_pages(self, digests: Collection[bytes]) -> None:
        """Drop the topic lists of all pages but these. The messages themselves stay."""
        for key, _ in self._wallet.notes(_PAGE):
            if key.removeprefix(_PAGE) not in digests:
                self._meta.delete(key)

    def forget_current(self) -> None:
        """Drop what the archive holds only for the network that has just been renewed.

        That is the index of the archive's pages, and the grants with which members join. The
        successor has its own of both, so nobody needs the old ones.
        """
        self._delete(ARCHIVE + b"archive/")
        self._delete(ARCHIVE + b"grant/")

    def clear(self) -> None:
        self._delete(ARCHIVE)

    def _delete(self, prefix: bytes) -> None:
        for key, _ in self._wallet.notes(prefix):
            self._meta.delete(key)


def _key(topic: str) -> bytes:
    """The kind of message comes first, so that all of one kind can be listed."""
    _, network, kind, *rest = topic.split("/")
    return ARCHIVE + "/".join([kind, network, *rest]).encode()
