"""Numbers a trace's peers by their names, and says where a name may have been misread."""

import re
import unicodedata
from array import array

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import tables
from scripnet.designer.names import doubts, means_no_value, some
from scripnet.designer.options import warn
from scripnet.lab.traces.columns import IN_MEMORY, ColumnLayout
from scripnet.protocol.errors import BadInput

Peers = NDArray[np.intc]

ANYONE = -1
_WHOLE_FLOAT = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]00?")  # 1.000 may be a thousand


class Names:
    def __init__(self, layout: ColumnLayout) -> None:
        self._layout = layout
        self._names: list[str] = []
        self._lines = array("q")  # where each is first met
        # Each peer's number, under every spelling met so far.
        self.numbers = {"-" if layout.separator == tables.SPACES else "": ANYONE}
        self._guessed = False

    def add(self, cell: str, line: int) -> int:
        name = cell
        if not (cell.isascii() and cell.isprintable()):
            name = self._decoded(cell, line)
        name = tables.tidy(name)
        if not name.isprintable() and any(unicodedata.category(c) == "Cc" for c in name):
            hint = "" if self._layout.separator == IN_MEMORY else "; look for a quote left open"
            raise BadInput(
                f"{self._layout.unit} {line}: the name {name[:80]!r} holds a control character"
                + hint
            )
        if name not in self.numbers:
            self.numbers[name] = len(self._names)
            self._names.append(name)
            self._lines.append(line)
        return self.numbers.setdefault(cell, self.numbers[name])

    def renumber(self, clients: Peers, servers: Peers) -> None:
        """After rows are dropped, number the peers in place as if those had never been read."""
        named = np.column_stack((clients, servers)).ravel()
        peers, firsts = np.unique(named[named != ANYONE], return_index=True)
        left = peers[firsts.argsort()].tolist()
        table = np.full(len(self._names) + 1, ANYONE, np.intc)  # ANYONE indexes the last place
        table[left] = range(len(left))
        clients[:], servers[:] = table[clients], table[servers]
        self._names = [self._names[peer] for peer in left]
        self._lines = array("q", (self._lines[peer] for peer in left))
        self.numbers = {name: peer for peer, name in enumerate(self._names)}

    def settle(self, clients: Peers, servers: Peers) -> tuple[str, ...]:
        """The peers' names, once all rows are read. The requests are renumbered in place to suit.

        Two things can be decided only from the whole trace. A name such as 2.0 is the same peer as
        2 if both occur. A name such as NA stands for any provider unless it is also a client.
        """
        asks = np.zeros(len(self._names), np.bool_)
        asks[clients] = True
        peers: dict[str, int] = {}
        renumbered, firsts, joined, missing = [], [], [], []
        for number, name in enumerate(self._names):
            if means_no_value(name) and not asks[number]:
                missing.append(f"{name!r} ({self._where(number)})")
                renumbered.append(ANYONE)
                continue
            if (whole := _WHOLE_FLOAT.fullmatch(name)) and whole[1] in self.numbers:
                joined.append(f"{name[:80]!r} ({self._where(number)}) as {whole[1][:80]!r}")
                name = whole[1]
            if name not in peers:
                peers[name] = len(peers)
                firsts.append(number)
            renumbered.append(peers[name])
        if missing:
            warn(
                "in the trace, a server that looks like a missing value is read as any provider: "
                f"{some(missing)}. If it is a peer, rename it."
            )
        if joined:
            warn(
                "in the trace, a whole number written in two ways is read as one peer: "
                f"{some(joined)}. If they are two, rename one."
            )
        if missing or joined:
            table = np.array([*renumbered, ANYONE], np.intc)  # ANYONE indexes the last place
            clients[:], servers[:] = table[clients], table[servers]
        names = tuple(peers)
        for doubt in doubts(names, lambda peer: self._where(firsts[peer])):
            warn(f"in the trace, {doubt}")
        return names

    def _where(self, number: int) -> str:
        return f"{self._layout.unit} {self._lines[number]}"

    def _decoded(self, cell: str, line: int) -> str:
        try:
            name, guessed = tables.decode(cell.encode(errors="surrogateescape"), None)
        except BadInput:
            name, guessed = "\ufffd", False
        if self._layout.separator == IN_MEMORY and (guessed or "\ufffd" in name):
            raise BadInput(f"row {line}: the name {cell[:80]!r} has a stray byte; decode it first")
        if "\ufffd" in name:  # it could merge two peers into one
            remedy = "give --encoding or save it as CSV UTF-8"
            if "\ufffd" in cell:  # the file holds the mark itself, or its encoding is settled
                remedy = "correct the name in the file"
            raise BadInput(f"line {line}: the name {cell[:80]!r} has a stray byte; {remedy}")
        if guessed and not self._guessed:
            self._guessed = True
            warn(
                f"the trace is not Unicode and was read as Windows-1252, so line {line} names "
                f"{name[:80]!r}. If that is wrong, give --encoding or save it as CSV UTF-8."
            )
        return name
