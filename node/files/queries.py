"""What a query asks for. The sharer answers by this rule, and the buyer checks answers by it."""

from contextlib import suppress

from scripnet.protocol.messages import Listing
from scripnet.protocol.names import folded

WORDS = 16


class Query:
    def __init__(self, text: str) -> None:
        self.text = folded(text)
        self.words = self.text.split()[:WORDS]
        self.id = b""  # the content id that the text spells, if any
        with suppress(ValueError):
            if len(spelled := bytes.fromhex(self.text)) == 32:
                self.id = spelled

    def matches(self, listing: Listing) -> bool:
        name = folded(listing.name)
        return listing.id == self.id or all(word in name for word in self.words)

    def names(self, path: str) -> bool:
        """Whether the query is this folded path, or its last part."""
        return self.text in (path, path.rpartition("/")[2])

    def rank(self, listing: Listing) -> int:
        """0 for the id asked for, 1 for the very name, 2 for any other."""
        if listing.id == self.id:
            return 0
        return 1 if self.names(folded(listing.name)) else 2
