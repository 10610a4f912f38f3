"""Members' names, which also name their folders on every common file system."""

import re
import unicodedata

from scripnet.protocol import limits

_RESERVED = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)


def name_fault(name: str) -> str | None:
    """Why a name cannot be used, if it cannot."""
    if not name:
        return "it is empty"
    if not name.isprintable():
        return "it holds a control character"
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
    """Names that fold alike are one folder on macOS and Windows."""
    return unicodedata.normalize("NFC", name).casefold()
