"""Finds names in a roster or a trace that look like duplicates, blanks or rounded numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal

from scripnet.protocol.names import first_few

# What R, pandas, databases, spreadsheets and people write in a cell that has no value.
_NO_VALUE = re.compile(
    r"<?na>?|n/a|n\.a\.|-?nan|nat|\(?(null|none|blank)\)?|nil|undefined|\\n|[-\u2013\u2014?.]+"
    r"|#(n/a|na|nv|null!|ref!|value!|name\?|div/0!|num!)",
    re.IGNORECASE,
)
_GIVEN_NAMES = ("Na", "Nan", "Nat", "nat", "Nil")
_NUMBER = re.compile(r"[+-]?\d{1,40}(\.\d{0,40})?(e[+-]?\d\d?)?", re.ASCII)
_THOUSANDS = re.compile(r"\d{1,3}([,.']\d{3})+", re.ASCII)
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d\d|\d{16,}\.0", re.ASCII)
_SHOWN = 5


def means_no_value(name: str) -> bool:
    return _NO_VALUE.fullmatch(name) is not None and name not in _GIVEN_NAMES


def doubts(names: Sequence[str], where: Callable[[int], str]) -> Iterator[str]:
    """A warning for each kind of doubt. `where` gives the place of a name, as in "line 3"."""

    def shown(at: int) -> str:
        return f"{names[at][:80]!r} ({where(at)})"

    first: dict[str | Decimal, int] = {}
    pairs = [
        f"{shown(earlier)} and {shown(at)}"
        for at, name in enumerate(names)
        if (earlier := first.setdefault(_likeness(name), at)) != at
    ]
    if pairs:
        yield (
            f"names that look alike are taken for different peers: {some(pairs)}. "
            "If they are one peer, spell them alike."
        )
    if empty := [shown(at) for at, name in enumerate(names) if means_no_value(name)]:
        yield (
            f"what looks like a missing value is taken for a peer's name: {some(empty)}. "
            "If no peer is meant, correct or remove those rows."
        )
    if rounded := [shown(at) for at, name in enumerate(names) if _ROUNDED.fullmatch(name)]:
        yield (
            f"some names look like rounded numbers, so several peers may share one: "
            f"{some(rounded)}. Export the column again as text."
        )


def some(items: Sequence[str]) -> str:
    return first_few(items, _SHOWN, "; ")


def _likeness(name: str) -> str | Decimal:
    """A key that is equal for names differing only in case, spacing, quotes or a number's form."""
    if not name.isascii():
        with suppress(UnicodeError):  # UTF-8 that was once read as Windows-1252
            name = name.encode("cp1252").decode()
        name = unicodedata.normalize("NFKC", name).replace("\u2019", "'")
        name = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    name = "".join(name.casefold().split()).strip("'\"=").rstrip(".,;")
    if _THOUSANDS.fullmatch(name):
        name = re.sub(r"\D", "", name)
    number = name.replace(",", ".")
    return Decimal(number) if _NUMBER.fullmatch(number) else name
