"""Tells a mistyped name from the name of a member or service that is not online yet."""

import re
from collections.abc import Collection
from difflib import get_close_matches

# What tells the members of a series apart: peer7 and peer12, or worker-a and worker-b.
_SERIAL = re.compile(r"\d+|(?<=[-_. ])\w$")


def meant(text: str, known: Collection[str]) -> str | None:
    """The known name that `text` is almost surely a misspelling of."""
    if text in known:
        return None
    stem = _SERIAL.sub("#", text)
    if any(_SERIAL.sub("#", name) == stem for name in known):
        return None
    slips = [name for name in known if _one_slip(text.casefold(), name.casefold())]
    return min(slips, key=lambda name: (name.casefold() != text.casefold(), name), default=None)


def hint(text: str, known: Collection[str]) -> str:
    """A suggestion to put in an error, if any name is near."""
    if text in known:
        return ""
    near = meant(text, known) or next(iter(get_close_matches(text, known, 1)), None)
    return f" (did you mean {near!r}?)" if near else ""


def _one_slip(a: str, b: str) -> bool:
    """Equal but for one character added, dropped or changed, or two swapped."""
    if a != b and max(len(a), len(b)) < 3:  # all such names are that close
        return False
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    return max(len(a), len(b)) <= 1 or (len(a) == 2 and a == b[::-1])
