"""Makes the signature vectors: `PYTHONPATH=tests python -m spec.edges`.

Each verdict follows from how the vector was built, not from asking a verifier.
"""

import json
from itertools import count
from pathlib import Path

from spec.client import BASE, FIELD, NEUTRAL, ORDER, add, challenge, packed, point, sha, times

FILE = Path(__file__).parents[1] / "frozen/v2/signatures.json"
SECRET, NONCE = (int.from_bytes(sha(word)) % ORDER for word in (b"secret", b"nonce"))


def little(number):
    return number.to_bytes(32, "little")


def vectors():
    torsion = (times(ORDER, p) for y in count(2) if (p := point(little(y))))
    eighth = next(p for p in torsion if packed(times(4, p)) != packed(NEUTRAL))

    def make(case, valid, a=(SECRET, 0), r=(NONCE, 0), *, holds=True, key=None, big_r=None, more=0):
        """(n, t) is [n]B plus t times a point of order 8. `holds` is for no cofactor."""
        own = [packed(add(times(n, BASE), times(t, eighth))) for n, t in (a, r)]
        key, big_r = key or own[0], big_r or own[1]
        messages = (b"scripnet %d" % n for n in count())
        while True:
            message = next(messages)
            k = challenge(big_r, key, message)
            if ((r[1] + k * a[1]) % 8 == 0) == holds:
                signature = big_r + little((r[0] + k * a[0]) % ORDER + more)
                parts = {"key": key, "message": message, "signature": signature}
                return {
                    "case": case,
                    **{n: part.hex() for n, part in parts.items()},
                    "valid": valid,
                }

    yield make("ordinary", True)
    yield make("S is off by one", False, more=1)
    yield make("S + L", False, more=ORDER)
    yield make("S + 8L, which sets the top bit", False, more=8 * ORDER)
    for t in range(8):
        yield make(f"A is small-order point {t}", False, a=(0, t))
        yield make(f"R is small-order point {t}", False, (SECRET, 1 if t else 0), (0, t))
    yield make("A and R are neutral, S is 0", False, (0, 0), (0, 0))
    for t in (1, 2, 4):
        mixed = f"with a part of order {8 // t}"
        yield make(f"A {mixed}", True, (SECRET, t))
        yield make(f"A and R {mixed}", True, (SECRET, t), (NONCE, t))
        yield make(f"A {mixed}, true only with the cofactor", False, (SECRET, t), holds=False)
        yield make(f"R {mixed}, true only with the cofactor", False, r=(NONCE, t), holds=False)
    for how, spelling, t in (
        ("y = p + 1", little(FIELD + 1), 0),
        ("y = 1 and the sign of x = 0 set", little(1 + 2**255), 0),
        ("y = -1 and the sign of x = 0 set", little(FIELD - 1 + 2**255), 4),
    ):
        yield make(f"A has {how}", False, (0, t), key=spelling)
        yield make(f"R has {how}", False, (SECRET, t), (0, t), big_r=spelling)
    off = next(little(y) for y in count(2) if not point(little(y)))
    yield make("A is not on the curve", False, key=off)
    yield make("R is not on the curve", False, big_r=off)


if __name__ == "__main__":
    FILE.write_text(json.dumps(list(vectors()), indent=1) + "\n")
