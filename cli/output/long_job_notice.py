"""Tells the user at the start of a job that it will be long."""

import time
from collections.abc import Callable

LONG = 600  # seconds
SAMPLE = 3.0  # seconds of work from which a job's pace is judged
APP_SAMPLE = 30.0  # longer for an app, whose peers are busiest in its first seconds


class LongJobNotice:
    """Warns once that a job will be long.

    It does so at the start if the `expected` seconds exceed LONG, or else as soon as the job's pace
    shows that it will take so long.
    """

    def __init__(
        self,
        tell: Callable[[str], None],
        expected: int = 0,
        clock: Callable[[], float] = time.monotonic,
        sample: float = SAMPLE,
    ) -> None:
        self._tell, self._clock, self._sample = tell, clock, sample
        self._began, self._told = clock(), False
        self._judge(expected)

    def advance(self, done: int, total: int) -> None:
        if not done:  # what came before was setting up
            self._began = self._clock()
        elif done < total and (spent := self._clock() - self._began) >= self._sample:
            self._judge(round(spent) * total // done, " at its pace so far")

    def _judge(self, seconds: int, basis: str = "") -> None:
        if seconds > LONG and not self._told:
            self._told = True
            minutes = seconds // 60
            length = f"{minutes} minutes" if minutes < 120 else f"{minutes // 60:,} hours"
            self._tell(f"This is a long job: roughly {length}{basis}. Ctrl-C stops it.")


def simulating(peers: int, rounds: int) -> int:
    """Roughly the seconds that a simulation takes, at the pace of benchmarks/simulate.py."""
    return peers * rounds // 25_000_000
