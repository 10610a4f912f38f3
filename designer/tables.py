"""Reads tables as spreadsheets and programs save them: the encoding, the rows and the cells.

What the columns mean is left to the readers of rosters and of traces.
"""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice
from pathlib import Path

from scripnet.protocol.errors import BadInput

Row = tuple[int, list[str]]  # its first line, and its cells

SPACES = " "  # as a separator, any run of white space
NO_LETTER = re.compile(r"[\W_]")  # headings are compared without these

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP = b"\x1f\x8b"
_LONGEST_CELL = 2**31 - 1  # the most that the csv module allows everywhere


@contextmanager
def stream(path: Path, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """Open a table of any size as text, unzipping it if need be. It never seeks, so a pipe works.

    Bytes that cannot be decoded are let through. The caller can `decode` the cells that matter to
    it, where an error can give the line.
    """
    with ExitStack() as stack:
        stack.callback(csv.field_size_limit, csv.field_size_limit(_LONGEST_CELL))
        file: io.BufferedReader | gzip.GzipFile = stack.enter_context(path.open("rb"))
        if file.peek(2).startswith(_GZIP):
            file = stack.enter_context(gzip.GzipFile(fileobj=file))
        encoding = _marked_encoding(file.peek(64), encoding)
        errors = "replace" if encoding else "surrogateescape"
        try:
            text = stack.enter_context(io.TextIOWrapper(file, encoding or "utf-8", errors))
        except LookupError:
            raise _no_encoding(encoding) from None
        yield text


def _marked_encoding(data: bytes, encoding: str | None) -> str | None:
    """The encoding that a file's first bytes show, or else the one named."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadInput("it is a workbook; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:64].count(0) > 3:
        big = data[:64:2].count(0) > data[1:64:2].count(0)
        encoding = "utf-16-be" if big else "utf-16-le"
    return encoding


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = _marked_encoding(data, encoding)
    tried = [encoding] if encoding else ["utf-8", "cp1252"]
    where = ""
    for name in tried:
        try:
            text = data.decode(name).replace("\ufeff", "").rstrip("\x1a")
        except LookupError:
            raise _no_encoding(name) from None
        except UnicodeError as error:
            where = where or _where(data, name, error)
            continue
        if guessed := name != tried[0]:
            _refuse_mixture(data)
        return text, guessed
    raise BadInput(f"it is not {tried[0]} text{where}; give --encoding or save it as CSV UTF-8")


def _no_encoding(name: str | None) -> BadInput:
    return BadInput(f"{name!r} is not an encoding; one is named as in cp1250")


def _where(data: bytes, encoding: str, error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return ""
    with suppress(UnicodeError):  # some codecs, such as idna, do not support "replace"
        line = data[: error.start].decode(encoding, "replace").count("\n")
        shown = data.decode(encoding, "replace").split("\n", line + 1)[line].strip()
        return f": line {line + 1} has a stray byte, in {shown[:80]!r}"
    return ""


def _refuse_mixture(data: bytes) -> None:
    """Refuse a file in which some lines are UTF-8 and others are not.

    Otherwise one stray byte would have every name of a UTF-8 file read in the wrong code page.
    """
    lines = data.splitlines()
    sound = {
        line.decode(errors="ignore").encode() == line: number
        for number, line in reversed(list(enumerate(lines, 1)))
        if not line.isascii()
    }
    if len(sound) == 2:
        raise BadInput(
            f"line {sound[True]} is UTF-8 and line {sound[False]} is not; "
            "type that one again, or give --encoding"
        )


def split(lines: Iterable[str], separator: str, first: int = 1) -> Iterator[Row]:
    """Each row as it stands, even a blank one. `first` is the number of the first line."""
    if separator == SPACES:
        yield from enumerate(map(str.split, lines), first)
        return
    line = first

    def ended() -> Iterator[str]:
        # If the lines end inside a row, a quote was left open. The csv module would not complain,
        # and would take everything after that quote as one cell.
        if first + reader.line_num > line:
            raise csv.Error("the row never ends")
        yield from ()

    reader = csv.reader(chain(lines, ended()), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise BadInput(f"line {line}: {error}; look for a quote left open") from None


def rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank. Cells are tidied, unless white space is what separates them."""
    for line, raw in split(io.StringIO(text, newline=None), separator):
        if any(cells := raw if separator == SPACES else [tidy(cell) for cell in raw]):
            yield line, cells


def readings(text: str, separators: Iterable[str], most: int | None = None) -> dict[str, list[Row]]:
    """The first rows as each separator would split them, for the caller to choose among."""
    found: dict[str, list[Row]] = {separator: [] for separator in separators}
    for separator, reading in found.items():
        with suppress(BadInput):  # under the wrong separator, a quote may seem to be left open
            for row in islice(rows(text, separator), most):
                reading.append(row)
    return found


def tidy(cell: str) -> str:
    """Remove the invisible characters that pasting leaves in a cell.

    Joiners and wide spaces stay, since some languages spell names with them.
    """
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\xa0", " ").strip())


def letters(heading: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return NO_LETTER.sub("", heading.casefold())
