"""A run as a folder of files, as a page, and in a notebook."""

import codecs
import csv
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path

from scripnet.designer import outputs
from scripnet.designer.issuance import peer_names
from scripnet.lab.measures import readings
from scripnet.lab.measures.run import Run
from scripnet.lab.report import html
from scripnet.lab.report.blocks import Shares, TextTable
from scripnet.lab.report.numbers import share_rows
from scripnet.lab.report.summary import summarise
from scripnet.protocol.errors import ScripnetError

_RESULT, _ROUNDS, _PEERS, _PAGE = _FILES = ("result.json", "rounds.csv", "peers.csv", "report.html")
REQUESTS, _MEASURES, _HOLDINGS = "requests.csv", "measures.csv", "holdings.csv"
LOGS = "logs"
_BASELINE = "baseline_"
# If a user's own file has one of these names, ours is written beside it, with `_ASIDE` before its
# name. Earlier releases did not write these, so a refusal would break a script that worked.
_YIELDING = (
    _MEASURES,
    _HOLDINGS,
    *(_BASELINE + name for name in (_ROUNDS, _PEERS, REQUESTS, _MEASURES)),
)
_ASIDE = "scripnet_"
# Finds where a spreadsheet would see a formula in a name. That includes after a semicolon, since
# some locales separate cells with one.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')

# Text near the start of each file of a report, by which it is recognised. The name is not enough,
# since a `peers.csv` could be the user's roster.
_MARKS = {
    "result.json": b'"ceiling": ',
    "rounds.csv": b"round,matches,trades,",
    "peers.csv": b"name,strategy,bought,served,",
    "report.html": b"scripnet",
    REQUESTS: b"round,client,server,outcome",
    _MEASURES: b"time,peer,group,name,value\r\n",
    _HOLDINGS: b"round,peer,group,holding",
}

_Table = tuple[Sequence[str], Iterable[Sequence[object]]]

_MOST_ROWS = 200


def render(run: Run) -> str:
    return html.page(html.read_template("report", "report.html"), summarise(run))


def require_room(folder: Path, force: bool, requests: bool, logs: bool) -> list[Path]:
    """Check that a report can be written, and give the files of the one that it would replace.

    A file that this report lacks is replaced too, or it would be mistaken for a part of it.
    """
    wanted = dict.fromkeys(_FILES, True) | {REQUESTS: requests, LOGS: logs}
    for name in _YIELDING:
        wanted |= {name: False, _ASIDE + name: _name_for(name, folder) != name}
    paths = (folder / name for name in wanted)
    return outputs.require_room(
        (path for path in paths if wanted[path.name] or _is_ours(path)), force, _is_ours
    )


def write(folder: Path, run: Run, force: bool, warn: Callable[[str], None]) -> Path:
    """Write the report and return its page's path.

    An earlier report in the folder is replaced only once the new one is complete.
    """
    earlier = require_room(folder, force, run.requests is not None, run.app is not None)
    tables = _tables(run) | {_HOLDINGS: (run.holding_columns, run.holding_rows())}
    if run.baseline_run:
        tables |= {_BASELINE + name: table for name, table in _tables(run.baseline_run).items()}
    names = {name: _name_for(name, folder) for name in tables}
    try:
        with outputs.drafted(folder, earlier) as draft:
            for name, (headings, rows) in tables.items():
                _csv(draft / names[name], headings, rows)
            _write_others(draft, run)
    except OSError as error:
        raise ScripnetError(f"cannot finish the report in {folder}: {error}") from None
    for usual, name in names.items():
        if name != usual:
            warn(f"{folder / usual} is no report's, so this run's is {folder / name}.")
    return folder / _PAGE


def _name_for(name: str, folder: Path) -> str:
    taken = name in _YIELDING and os.path.lexists(path := folder / name) and not _is_ours(path)
    return _ASIDE + name if taken else name


def _tables(run: Run) -> dict[str, _Table]:
    """The files that a run and its baseline each have."""
    tables: dict[str, _Table] = {
        _ROUNDS: (run.round_columns, run.rounds()),
        _PEERS: (run.peer_columns, run.members()),
    }
    if log := run.requests:
        tables[REQUESTS] = log.columns, log.rows(run.labels())
    if run.readings:
        tables[_MEASURES] = readings.COLUMNS, run.reading_rows()
    return tables


def _write_others(folder: Path, run: Run) -> None:
    _text(folder / _RESULT, json.dumps(run.to_json(), allow_nan=False) + "\n")
    if run.app:
        (folder / LOGS).mkdir()
        logs = run.app.logs.values()  # by number, since a roster's name may be unfit for a file
        for name, text in zip(peer_names(len(logs)), logs, strict=True):
            _text(folder / LOGS / f"{name}.log", text)
    _text(folder / _PAGE, render(run))


def as_text(cell: str) -> str:
    """The cell in a form that no spreadsheet takes for a formula."""
    return cell if cell.isalnum() else _FORMULA.sub(r"\1'", cell)


def _text(path: Path, text: str) -> None:
    with path.open("x", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)


def _csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        writer.writerows([as_text(it) if isinstance(it, str) else it for it in row] for row in rows)
    with path.open("rb") as file:
        plain = all(block.isascii() for block in iter(lambda: file.read(1 << 20), b""))
    if not plain:  # Excel takes a file without a byte-order mark for a legacy code page
        unmarked = path.rename(path.with_suffix(".unmarked"))
        with unmarked.open("rb") as source, path.open("xb") as marked:
            marked.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, marked)
        unmarked.unlink()


def _is_ours(path: Path) -> bool:
    """Whether a report wrote this file, or this folder of logs."""
    if path.is_symlink() or not (path.is_dir() if path.name == LOGS else path.is_file()):
        return False
    if path.name == LOGS:
        named = all(re.fullmatch(r"peer\d+\.log", file.name) for file in path.iterdir())
        return named and _result_has(path, b'"app": {')
    name = path.name.removeprefix(_ASIDE)
    if path.name in _YIELDING and _is_ours(path.with_name(_ASIDE + name)):
        return False  # the report wrote its own beside this one
    with path.open("rb") as file:
        if _MARKS[name.removeprefix(_BASELINE)] not in file.read(1 << 16):
            return False
    # These could also be a user's copy of another run's table, so the report must have had them.
    if name.startswith(_BASELINE):
        return _result_has(path, b'"of_baseline": ')
    return name != _MEASURES or _result_has(path, b'"recorded": {"')


def _result_has(neighbour: Path, text: bytes) -> bool:
    result = neighbour.with_name(_RESULT)
    return _is_ours(result) and text in result.read_bytes()


def run(finished: Run) -> str:
    """A summary, and the whole report in an iframe, which keeps its styles out of the notebook.

    A viewer that drops iframes still shows the summary.
    """
    summary = summarise(finished)
    (endings,) = (b for each in summary.sections for b in each.blocks if isinstance(b, Shares))
    return (
        "".join(map(html.block, [summary.headline, summary.setting, *summary.opening]))
        + table(("ending", "number", "share"), share_rows(endings.counts))
        + '<details><summary>The whole report</summary><iframe sandbox="" title="The report" '
        + 'style="width:100%;height:40em;border:0" '
        + f'srcdoc="{escape(render(finished))}">'
        + "</iframe></details>"
    )


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    more = f"<p>The first {_MOST_ROWS} of {len(rows):,} rows.</p>"
    shown = html.block(TextTable(headings, rows[:_MOST_ROWS]))
    return shown + more if len(rows) > _MOST_ROWS else shown
