"""Reads the value of `--card`: a member's card, or a file that holds one."""

import os
import re
from pathlib import Path

from scripnet.protocol.cards import PREFIX, PublicKeys, read_card
from scripnet.protocol.errors import BadInput

MOST = 64 * 1024


def given_card(given: str) -> PublicKeys:
    if not os.path.lexists(given):
        if "".join(given.split()).lower().startswith(PREFIX) and not re.search(r"[./\\]", given):
            return read_card(given)
        raise BadInput(
            f"{given[:200]!r} is neither a file nor a card: a card begins with {PREFIX!r}; "
            "`scripnet keygen` prints it"
        )
    try:
        with Path(given).open("rb") as file:
            return _find(file.read(MOST + 1))
    except OSError as error:
        raise BadInput(f"cannot read {given}: {error.strerror}") from None
    except BadInput as error:
        raise BadInput(f"cannot use {given}: {error}") from None


def _find(data: bytes) -> PublicKeys:
    """Find the one card in a file, which may be all that `keygen` printed, or a quoted mail."""
    if len(data) > MOST:
        raise BadInput(f"it is larger than {MOST // 1024} KiB, the most for a card's file")
    # Dropping NULs and other bytes that are not ASCII also reads UTF-16 and UTF-32.
    text = re.sub(r"[\s\0>]", "", data.decode("ascii", "ignore")).lower()
    cards = set(re.findall(PREFIX + "[a-z2-7]{112}", text))
    if len(cards) > 1:
        raise BadInput(f"it holds {len(cards)} cards; admit several members with --roster")
    if PREFIX not in text:
        raise BadInput("it holds no card; `scripnet keygen` prints one")
    return read_card(cards.pop() if cards else text[text.rindex(PREFIX) :])
