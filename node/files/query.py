"""Matches file names against a query. Sharers answer by it, and buyers check answers by it."""

import re
import unicodedata
from contextlib import suppress

from scripnet.protocol.messages import Listing
from scripnet.protocol.names import folded
from scripnet.protocol.topics import id_bucket, name_bucket

WORDS = 16

# The marks that people leave out when they type. Those of Devanagari, Thai and kana are not here,
# since they are part of the letter.
_OPTIONAL = re.compile(
    r"(?!(?<=\u0438)\u0306)"  # Cyrillic short i is a letter too
    r"[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff"  # accents of Latin, Greek and Cyrillic
    r"\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u064b-\u0652\u0670"  # Hebrew and Arabic points
    r"\xad\u200b-\u200f\u2060\ufe00-\ufe0f]"  # joiners, and other things that are not seen
)
# Unicode does not decompose these into a letter and a mark.
_STROKED = str.maketrans("øłđħŧı", "oldhti")


def plain(text: str) -> str:
    """The text without accents, case, or differences of width and form."""
    if text.isascii():
        return text.lower()
    apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", _OPTIONAL.sub("", apart).translate(_STROKED))


class Query:
    def __init__(self, text: str) -> None:
        self.text = folded(text)
        self.words = self.text.split()[:WORDS]
        # Each word is sought both as typed and without accents, because part of a name may be
        # normalised differently from the whole name.
        self.forms = [(word, plain(word).strip() or word) for word in self.words]
        # Set if the text could be the start of a content id.
        self.prefix = self.text if re.fullmatch("[0-9a-f]{8,63}", self.text) else ""
        self.id = b""  # the content id that the text spells, if any
        with suppress(ValueError):
            if len(spelled := bytes.fromhex(self.text)) == 32:
                self.id = spelled

    def buckets(self, network: bytes) -> list[str]:
        """The buckets of the files that have this id or this very name."""
        if self.id:
            return [id_bucket(network, self.id)]
        named = name_bucket(network, self.text.rpartition("/")[2])
        short = [id_bucket(network, bytes.fromhex(self.prefix[:8]))] if self.prefix else []
        return [named, *short]

    def matches(self, listing: Listing) -> bool:
        name = folded(listing.name)
        bare = plain(name)
        return self.identifies(listing.id) or all(a in name or b in bare for a, b in self.forms)

    def identifies(self, content: bytes) -> bool:
        """Whether the query is this id, or how it begins."""
        return content.hex().startswith(self.prefix) if self.prefix else content == self.id

    def names(self, path: str) -> bool:
        """Whether the query is this folded path, or its last part."""
        return self.text in (path, path.rpartition("/")[2])

    def rank(self, listing: Listing) -> int:
        """0 for the id asked for, whole or short, 1 for the very name, 2 for any other."""
        if self.identifies(listing.id):
            return 0
        return 1 if self.names(folded(listing.name)) else 2
