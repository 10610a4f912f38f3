"""Adds up the progress of a fetch's files, and words it for error messages."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

REASONS = 3  # the most reasons that are given for bytes that came through the broker


@dataclass(frozen=True)
class Progress:
    """How far a fetch or a share has got, in bytes."""

    done: int
    total: int
    waiting: str | None = None  # what is lacking, if anything: "tokens", "providers" or "witnesses"
    why: str = ""  # the cause of the wait, in words
    paid: int = 0  # the tokens paid so far, including those of earlier tries
    direct: int = field(default=0, compare=False)  # the bytes that came over direct connections
    relayed: int = field(default=0, compare=False)  # the bytes that came through the broker
    why_relayed: str = field(default="", compare=False)  # the reasons for those, in words

    @property
    def route(self) -> str:
        """How the bytes came, as a sentence. It is empty if none had to travel."""
        if not self.relayed:
            return "It came directly." if self.direct else ""
        if not self.direct:
            return f"It came through the broker: {self.why_relayed}."
        return (
            f"{self.direct:,} bytes came directly, and {self.relayed:,} through the broker: "
            f"{self.why_relayed}."
        )


class FetchTotals:
    def __init__(self, progress: Callable[[Progress], None]) -> None:
        self.now = Progress(0, 0)
        self.problems: dict[str, list[str]] = {}  # by id: a line for each file that is set aside
        self._progress = progress
        self._files: dict[str, Progress] = {}
        self._waits: dict[str, Progress] = {}
        self._detours: Counter[str] = Counter()

    def expect(self, total: int) -> None:
        self.now = Progress(0, total)
        self._waits.clear()

    def waiting(self, why: str) -> None:
        """Report that the fetch waits for a sharer's answer. An empty `why` ends the wait."""
        self.update("", Progress(0, 0, "providers" if why else None, why))

    def update(self, content: str, its: Progress) -> None:
        before, self._files[content] = self._files.get(content, Progress(0, 0)), its
        if content and its.done > before.done:
            # Bytes are arriving, so an unanswered question is not holding the fetch up.
            self._waits.pop("", None)
        if its.waiting:
            self._waits[content] = its
        else:
            self._waits.pop(content, None)
        wait = next(iter(self._waits.values()), its)
        done, paid = self.now.done + its.done - before.done, self.now.paid + its.paid - before.paid
        self.now = replace(self.now, done=done, waiting=wait.waiting, why=wait.why, paid=paid)
        self._progress(self.now)

    def note_route(self, direct: int, relayed: int, why_relayed: str) -> None:
        """Add bytes that came directly, and bytes that came through the broker."""
        self._detours += Counter({why_relayed: relayed})
        why = "; ".join(reason for reason, _ in self._detours.most_common(REASONS))
        direct += self.now.direct
        self.now = replace(self.now, direct=direct, relayed=self._detours.total(), why_relayed=why)

    def put_off(self, content: str) -> None:
        """Note that the fetch has turned to other files, and so no longer waits for this one."""
        self._waits.pop(content, None)

    def paid_for(self, content: str) -> int:
        return self._files[content].paid if content in self._files else 0

    def set_aside(self, content: str, problems: list[str]) -> None:
        self.problems[content] = problems
        self.put_off(content)

    def report(self) -> str:
        """The files that are set aside, and why, each on a line of its own."""
        lines = sorted(line for lines in self.problems.values() for line in lines)
        return "".join(f"\n  {line}" for line in lines)

    def cause(self) -> str:
        if self.now.why:
            return self.now.why
        if self.now.total:
            return f"{self.now.done:,} of {self.now.total:,} bytes had come"
        return "the sharers had yet to say what they have"

    def advice(self) -> str:
        if self.now.paid:
            return "What was paid for is kept: fetch it again to go on"
        return "You can fetch it again"
