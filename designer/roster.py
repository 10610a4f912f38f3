"""Reads a table of members, as spreadsheets save it, and writes one that they leave alone."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from scripnet.designer import names as name_checks
from scripnet.designer import tables
from scripnet.designer.members import NewMember, Taken
from scripnet.designer.tables import Row
from scripnet.protocol import limits
from scripnet.protocol.cards import PREFIX, PublicKeys, card_text, read_card
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Register
from scripnet.protocol.errors import BadInput
from scripnet.protocol.names import first_few

_HEADINGS = {
    "name": re.compile(r"(member|members|peer|full|user)?names?|member|peer"),
    "card": re.compile(r"(public|member|members)?cards?"),
    "witness": re.compile(r"(is)?witness(es)?(yn|yesno)?"),
}
# These include the words that spreadsheets in other languages save for a ticked box.
_YES = {"yes", "y", "true", "t", "1", "1.0", "x", "✓", "✔", "witness", "wahr", "vrai", "verdadero"}
_NO = {"", "no", "n", "false", "f", "0", "0.0", "-", "falsch", "faux", "falso"}
_ONLY = "only"
_TITLE_ROWS = 20
MEBIBYTES = 32
ROWS = 1_000_000
# These letters have the same bytes in the Windows code pages of western and central Europe, so they
# are safe to guess. Any other letter, three of these in a row, or a capital inside a word suggests
# that the file is in another alphabet or in a Mac's code page.
_SMALL, _CAPITAL = "áâäçéëíîóôöúüß", "ÁÂÄÇÉËÍÎÓÔÖÚÜ"
_ODD = re.compile(rf"[^\0-\x7f{_SMALL}{_CAPITAL}]|[^\0-\x7f]{{3}}|[a-z][{_CAPITAL}]|^[^a-zA-Z]+$")
_SHOWN = 20
# What a spreadsheet would take for a formula, a number, a date or a truth value, and what a reader
# would take for a comment or a code fence.
_NOT_TEXT = re.compile(
    r"[-=+@'`#\uff0b\uff0d\uff1d\uff20].*|(?=.*\d)[-+\d.,%$€£() e]+|true|false"
    r"|(?=.*\d)[-\d ]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|[ap]m)[a-z]*[-\d ,]*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Roster:
    members: list[NewMember]
    witnesses: list[str] | None  # None without a witness column
    warnings: list[str]


class _Labels:
    """Checks names as `Taken` does, but more loosely, for names that only label a run's results."""

    def __init__(self) -> None:
        self._lines: dict[str, int | None] = {}

    def claim(self, member: NewMember) -> list[str]:
        name = member.name
        if not name:
            return ["the name is empty"]
        if any(unicodedata.category(letter) == "Cc" for letter in name):
            return [f"the name {name[:80]!r} holds a control character"]
        if (first := self._lines.setdefault(name, member.line)) != member.line:
            return [f"the name {name[:80]!r} is taken on line {first}"]
        return []


def report(outcome: str, faults: Sequence[str]) -> str:
    if len(faults) == 1:
        return f"{outcome}: {faults[0]}"
    return "\n  ".join([f"{outcome}, for {len(faults):,} faults:", *faults])


def todays_members(network: Network, register: Register) -> list[dict[str, str]]:
    """The rows of a roster that changes nothing. It has the cards of those who made their keys."""
    rows = []
    for member in register.members:
        card = member.allotment.member.card
        witness = "yes" if card.key in network.witnesses else "no"
        rows.append(
            {
                "name": card.name,
                "card": card_text(PublicKeys(card.key, card.seal)) if member.own_key else "",
                "witness": _ONLY if member.witness_only else witness,
            }
        )
    return rows


def roster_text(rows: Sequence[dict[str, str]]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), list(_HEADINGS), lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"name": _cell(row["name"])} for row in rows)
    return text.getvalue()


def _cell(name: str) -> str:
    """A name that a spreadsheet or `read_roster` would change gets a backslash before it.

    No name holds a backslash, so no other cell is read differently for this. A semicolon is spelled
    out because many spreadsheets would start a new cell there, which might be a formula.
    """
    is_fragile = name != tables.tidy(name) or "\ufeff" in name or ";" in name
    if is_fragile or (not name.isascii() and _is_garbled(name)):
        return "\\" + re.sub(r"[^ -:<-~]", lambda found: f"\\{{{ord(found[0]):x}}}", name)
    return "\\" + name if _NOT_TEXT.fullmatch(name) else name


def _name(cell: str) -> str:
    if not cell.startswith("\\"):
        return cell
    name = re.sub(r"\\\{(10[0-9a-f]{4}|[0-9a-f]{1,5})\}", lambda it: chr(int(it[1], 16)), cell[1:])
    return name if _cell(name) == cell else cell


def read_roster(
    path: str | os.PathLike[str], encoding: str | None = None, *, labels: bool = False
) -> Roster:
    """Raises BadInput that lists every fault with its line.

    With `labels`, only the names of those who trade are read. They just label a run's results, so
    they need not be valid names for folders.
    """
    try:
        text, guessed = tables.decode(_read(Path(path)), encoding)
        header, body = _table(text)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    except BadInput as error:
        raise BadInput(f"cannot use {path}: {error}") from None
    roles = [_role(cell) for cell in header[1]]
    if labels:
        marks = [at for at, role in enumerate(roles) if role == "witness"]
        body = (row for row in body if not _only_witnesses(row[1], marks))
        roles = [role if role == "name" else None for role in roles]
    faults = [
        f"line {header[0]}: two columns are headed {role!r}"
        for role in _HEADINGS
        if roles.count(role) > 1
    ]
    members, as_typed, taken = [], [], _Labels() if labels else Taken()
    for line, cells in body:
        # Skip a repeated header, and the code fence around a table that was pasted from a chat.
        if cells != header[1] and not cells[0].startswith("```"):
            member, found = _member(line, cells, roles, labels)
            as_typed.append(member)
            members.append(member := member._replace(name=_name(member.name)))
            faults += [f"line {line}: {fault}" for fault in (*found, *taken.claim(member))]
    witnesses = [member for member in members if member.witness]
    if len(witnesses) > limits.POOL:
        faults.append(f"line {witnesses[limits.POOL].line}: more than {limits.POOL} witnesses")
    if not members:
        faults.append(f"line {header[0]}: no member follows the header")
    if faults:
        raise BadInput(report(f"cannot use {path}", faults))
    if not (labels or encoding) and (doubts := _doubts(as_typed, guessed)):
        raise BadInput(f"cannot use {path}: {doubts}")
    warnings = []
    if ignored := [cell for cell, role in zip(header[1], roles, strict=True) if cell and not role]:
        warnings.append(f"Columns of {path} that were not used: {', '.join(ignored)}.")
    if guessed and (odd := [member for member in members if not member.name.isascii()]):
        warnings.append(
            f"{path} is not Unicode and was read as Windows-1252, so {_named(odd)}. "
            "If that is wrong, give --encoding or save it as CSV UTF-8."
        )
    names = [member.name for member in members]
    for doubt in name_checks.doubts(names, lambda at: f"line {members[at].line}"):
        warnings.append(f"In {path}, {doubt}")
    return Roster(members, [m.name for m in witnesses] if "witness" in roles else None, warnings)


def _only_witnesses(cells: list[str], marks: list[int]) -> bool:
    return any(cells[at].casefold() == _ONLY for at in marks if at < len(cells))


def _read(path: Path) -> bytes:
    most = MEBIBYTES << 20
    with path.open("rb") as file:
        # A pipe does not report its size, so the read is limited too.
        if os.fstat(file.fileno()).st_size <= most and len(data := file.read(most + 1)) <= most:
            return data
    raise BadInput(
        f"it is larger than {MEBIBYTES} MiB, the most for a roster. "
        "Drop the columns that are not needed, or split it and `admit` the rest"
    )


def _doubts(members: Sequence[NewMember], guessed: bool) -> str | None:
    """Why some names may have been misread, if so.

    A name cannot be changed once it is signed, so the user must confirm a doubtful one.
    """
    foreign = [member for member in members if not member.name.isascii()]
    if guessed and (odd := [member for member in foreign if _ODD.search(member.name)]):
        return (
            f"it is not Unicode, and read as Windows-1252, {_named(odd)}. A name cannot be changed "
            "later. If these are right, give --encoding cp1252. If not, name the code page, as in "
            "cp1250, cp1251 or mac-roman, or save it as CSV UTF-8"
        )
    if garbled := [member for member in foreign if _is_garbled(member.name)]:
        return (
            f"{_named(garbled)}, as if garbled by an earlier conversion. A name cannot be changed "
            "later. Type these again, or keep them by naming the file's --encoding, as in utf-8"
        )
    return None


def _is_garbled(name: str) -> bool:
    """Whether a name holds a replacement character, or is UTF-8 once misread as Windows-1252."""
    try:
        name.encode("cp1252").decode()
    except UnicodeError:
        return "\ufffd" in name
    return True


def _named(members: Sequence[NewMember]) -> str:
    return first_few((f"line {it.line} names {it.name[:80]!r}" for it in members), _SHOWN)


def _member(
    line: int, cells: list[str], roles: list[str | None], labels: bool
) -> tuple[NewMember, list[str]]:
    faults, keys = [], None
    value = dict(zip(roles, cells, strict=False))
    if any(cells[len(roles) :]):
        faults.append("it has more cells than the header; put a name with a comma in quotes")
    if labels:
        return NewMember(value.get("name", ""), line=line), faults
    for role, cell in zip(roles, cells, strict=False):
        # A card in the wrong column is a fault. If it were ignored, the designer would make a key
        # for a member that already has one.
        if role != "card" and len(cell) > limits.NAME and PREFIX in cell.lower():
            faults.append("it has a card outside the column headed 'card'")
    if card := value.get("card"):
        try:
            keys = read_card(card)
        except BadInput as error:
            faults.append(str(error))
    mark = value.get("witness", "").casefold()
    if not (only := mark == _ONLY) and mark not in _YES | _NO:
        faults.append(f"under 'witness' write yes or no, not {mark[:20]!r} (or write only)")
    return NewMember(value.get("name", ""), keys, only or mark in _YES, line, only), faults


def _table(text: str) -> tuple[Row, Iterator[Row]]:
    """The header and the rows below it, by the separator that shows the most known headings."""
    best, found = (0, 0), None
    for separator, rows in tables.readings(text, ",;\t|", _TITLE_ROWS).items():
        for row in rows:
            roles = {_role(cell) for cell in row[1]} - {None}
            if "name" in roles and (score := (len(roles), sum(map(bool, row[1])))) > best:
                best, found = score, (separator, row)
    if found is None:
        raise BadInput("it has no header with a 'name' column. Begin it with: name,card,witness")
    separator, header = found
    body = list(itertools.islice(tables.rows(text, separator), ROWS + _TITLE_ROWS + 1))
    if sum(row[0] > header[0] for row in body) > ROWS:
        raise BadInput(f"it has more than {ROWS:,} rows, the most for a roster")
    return header, (row for row in body if row[0] > header[0])


def _role(heading: str) -> str | None:
    letters = tables.letters(heading)
    return next((role for role, form in _HEADINGS.items() if form.fullmatch(letters)), None)
