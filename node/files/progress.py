"""Adds up the progress of a fetch's files, and words it for error messages."""

from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Progress:
    """How far a fetch or a share has got, in bytes."""

    done: int
    total: int
    waiting: str | None = None  # what is lacking, if anything: "tokens", "providers" or "witnesses"
    why: str = ""  # the cause of the wait, in words
    paid: int = 0  # the tokens paid so far, including those of earlier tries


class FetchTotals:
    def __init__(self, progress: Callable[[Progress], None]) -> None:
        self.now = Progress(0, 0)
        self.problems: dict[str, list[str]] = {}  # by id: a line for each file that is set aside
        self._progress = progress
        self._files: dict[str, Progress] = {}
        self._waits: dict[str, Progress] = {}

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

    def paid_for(self, content: str) -> int:
        return self._files[content].paid if content in self._files else 0

    def set_aside(self, content: str, problems: list[str]) -> None:
        self.problems[content] = problems
        self._waits.pop(content, None)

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
