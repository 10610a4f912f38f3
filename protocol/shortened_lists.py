"""Words a long list in a message as its first few items and a count of the rest."""

from collections.abc import Iterable


def first_few(items: Iterable[str], most: int = 10, separator: str = ", ") -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more
