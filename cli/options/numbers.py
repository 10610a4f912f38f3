"""Parses numbers and choices as people type them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

from scripnet.protocol.errors import BadInput


def whole(text: str) -> int:
    """Read `1000`, `1,000`, `1 000` or `1e3`. `1.000` is refused: its value varies by country."""
    with suppress(ValueError):
        return int(text)
    if re.fullmatch(r"[1-9]\d{0,2}([,'\s]\d{3}){1,9}", bare := text.strip()):
        return int(re.sub(r"\D", "", bare))
    if re.fullmatch(r"\d{1,18}(\.0|(\.\d{1,9})?[eE]\+?\d\d?)", bare):
        value = Decimal(bare)
        if value == int(value):
            return int(value)
    raise BadInput(f"give a whole number, as in 16 or 1000, not {text!r}")


def decimal(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise BadInput(f"give a number with a point, as in 0.1, not {text!r}") from None


def choice(choices: Sequence[str], text: str) -> str:
    if (word := text.strip().lower().removeprefix(".")) in choices:
        return word
    raise BadInput(f"give {', '.join(choices[:-1])} or {choices[-1]}, not {text!r}")
