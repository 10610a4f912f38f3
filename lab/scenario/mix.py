"""Reads `--mix`: how many peers follow each strategy."""

import re
from fractions import Fraction

from scripnet.lab.scenario.strategies import COMPLIANT, conduct
from scripnet.protocol.errors import BadInput

Mix = tuple[tuple[str, int], ...]
"""Strategies and their numbers of peers, from the first peer on. The rest comply."""

_AMOUNT = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,20})?|\.[0-9]{1,20}) *(%?)")


def parse_mix(text: str, peers: int) -> Mix:
    """From, say, `free-rider=2,altruist=10%,threshold-3=0.25`: a count, a percentage, a share."""
    sizes: dict[str, int] = {}
    exact = Fraction(0)
    for part in text.split(","):
        name, _, amount = (word.strip() for word in part.partition("="))
        if not (number := _AMOUNT.fullmatch(amount)):
            raise BadInput(
                f"cannot read {part.strip()[:40]!r} in --mix. Give each strategy a count or a "
                "share, as in: --mix free-rider=2,altruist=10%"
            )
        name = re.sub(r"[ _]", "-", name.lower()).removesuffix("s")
        name = name.replace("freerider", "free-rider")
        conduct(name, 0)
        if name in sizes:
            raise BadInput(f"--mix names {name} twice")
        size = Fraction(number[1])
        if number[2]:
            size *= Fraction(peers, 100)
        elif "." in amount:
            if size > 1:
                raise BadInput(f"a share in --mix is at most 1: for {amount}%, write the % sign")
            size *= peers
        # Rounding the running total keeps shares that add up to 100% from overshooting.
        sizes[name] = round(exact + size) - round(exact)
        exact += size
        if size and not sizes[name]:
            raise BadInput(f"{name}={amount} comes to none of {peers:,} peers: give a count")
    if COMPLIANT in sizes and (total := sum(sizes.values())) != peers:
        raise BadInput(
            f"--mix adds up to {total:,} peers, not {peers:,}. "
            f"Leave out {COMPLIANT}: the rest always comply"
        )
    return tuple((name, size) for name, size in sizes.items() if size and name != COMPLIANT)
