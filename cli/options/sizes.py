"""Parses sizes in bytes as people type them."""

import re
from fractions import Fraction

from scripnet.protocol.errors import BadInput


def parse_size(text: str) -> int:
    """Bytes in `4096`, `64MiB` or `1.5 GB`. KiB is 1,024 bytes and kB is 1,000."""
    form = r"([0-9]{1,19}(?:\.[0-9]{1,9})?) *(?:([kmgt])(i?)b|b|bytes?)?"
    if match := re.fullmatch(form, text.strip().lower()):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = Fraction(number) * (1024 if binary else 1000) ** power
        if size >= 1 and (prefix or size.denominator == 1):
            return int(size)
    raise BadInput(
        f"{text!r} is not a size of a byte or more. Write one as in 64MiB, 1.5GB or 4096"
    )
