"""Rules for the names of files and members, and for listing them in a message.

A member's name is also the name of its folder, so it must be valid on every common file system.
"""

import re
import unicodedata
from collections.abc import Iterable

from scripnet.protocol import limits

_RESERVED = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)
# The ranges are listed here, not taken from `unicodedata`, so that the rule does not depend on
# Python's version of Unicode.
_HARMFUL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def is_harmful(character: str) -> bool:
    """Whether it can drive a terminal, break a line, reorder a name, or not be encoded."""
    return _HARMFUL.match(character) is not None


def plain_text(text: str) -> str:
    """One line that is safe to show."""
    return _HARMFUL.sub(" ", text).strip()


def name_fault(name: str) -> str | None:
    """Why a name cannot be used, if it cannot."""
    if not name:
        return "it is empty"
    if any(map(is_harmful, name)):
        return "it holds a control character"
    if all(unicodedata.category(c) in ("Cf", "Mn", "Zs") for c in name):
        return "nothing in it can be seen"
    if len(name.encode()) > limits.NAME:
        return f"it is longer than {limits.NAME} bytes"
    if "/" in name or "\\" in name:
        return "a folder's name cannot hold a slash"
    if unsafe := re.search(r'[<>:"|?*]', name):
        return f"a folder's name cannot hold {unsafe[0]} on Windows"
    if name != name.strip() or name.startswith(".") or name.endswith("."):
        return "a folder's name should not begin or end with a dot or a space"
    if is_reserved(name):
        return "Windows reserves that name"
    if re.fullmatch("[0-9a-fA-F]{64}", name):
        return "it reads as a member's id"
    return None


def is_reserved(name: str) -> bool:
    """Whether Windows takes the name for a device."""
    return _RESERVED.fullmatch(name) is not None


def folded(name: str) -> str:
    """The name as macOS and Windows compare it. Names that fold alike would share a folder."""
    return unicodedata.normalize("NFC", name).casefold()


def first_few(items: Iterable[str], most: int = 10, separator: str = ", ") -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more
