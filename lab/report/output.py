"""A run as a folder of files, as a page, and in a notebook."""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from scripnet.designer import outputs
from scripnet.designer.issuance import peer_names
from scripnet.lab.measures.run import Run
from scripnet.lab.report import html
from scripnet.lab.report.blocks import Shares, TextTable
from scripnet.lab.report.numbers import share_rows
from scripnet.lab.report.summary import summarise
from scripnet.protocol.errors import ScripnetError

_RESULT, _ROUNDS, _PEERS, _PAGE = _FILES = ("result.json", "rounds.csv", "peers.csv", "report.html")
REQUESTS = "requests.csv"
LOGS = "logs"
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
}

_MOST_ROWS = 200


def render(run: Run) -> str:
    return html.page(html.read_template("report", "report.html"), summarise(run))


def require_room(folder: Path, force: bool, requests: bool, logs: bool) -> list[Path]:
    """Check that a report can be written, and give the files of the one that it would replace.

    A file that this report lacks is replaced too, or it would be mistaken for a part of it.
    """
    wanted = dict.fromkeys(_FILES, True) | {REQUESTS: requests, LOGS: logs}
    paths = (folder / name for name in wanted)
    return outputs.require_room(
        (path for path in paths if wanted[path.name] or _is_ours(path)), force, _is_ours
    )


def write(folder: Path, run: Run, force: bool) -> Path:
    """Write the report and return its page's path.

    An earlier report in the folder is replaced only once the new one is complete.
    """
    earlier = require_room(folder, force, run.requests is not None, run.app is not None)
    try:
        with outputs.drafted(folder, earlier) as draft:
            _write_files(draft, run)
    except OSError as error:
        raise ScripnetError(f"cannot finish the report in {folder}: {error}") from None
    return folder / _PAGE


def _write_files(folder: Path, run: Run) -> None:
    members = ((_as_text(name), *rest) for name, *rest in run.members())
    # Excel takes a file without a byte-order mark for a legacy code page.
    plain = "".join([*(run.names or ()), *run.measurement.scenario.groups]).isascii()
    encoding = "utf-8" if plain else "utf-8-sig"
    _text(folder / _RESULT, json.dumps(run.to_json(), allow_nan=False) + "\n")
    _csv(folder / _ROUNDS, run.round_columns, run.rounds())
    _csv(folder / _PEERS, run.peer_columns, members, encoding)
    if log := run.requests:
        names = [_as_text(name) for name in run.labels()]
        _csv(folder / REQUESTS, log.columns, log.rows(names), encoding)
    if run.app:
        (folder / LOGS).mkdir()
        logs = run.app.logs.values()  # by number, since a roster's name may be unfit for a file
        for name, text in zip(peer_names(len(logs)), logs, strict=True):
            _text(folder / LOGS / f"{name}.log", text)
    _text(folder / _PAGE, render(run))


def _as_text(name: str) -> str:
    return _FORMULA.sub(r"\1'", name)


def _text(path: Path, text: str) -> None:
    with path.open("x", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)


def _csv(
    path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]], encoding: str = "utf-8"
) -> None:
    with path.open("x", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        writer.writerows(rows)


def _is_ours(path: Path) -> bool:
    """Whether a report wrote this file, or this folder of logs."""
    if path.is_symlink() or not (path.is_dir() if path.name == LOGS else path.is_file()):
        return False
    if path.name == LOGS:
        result = path.with_name(_RESULT)
        named = all(re.fullmatch(r"peer\d+\.log", file.name) for file in path.iterdir())
        return named and _is_ours(result) and b'"app": {' in result.read_bytes()
    with path.open("rb") as file:
        return _MARKS[path.name] in file.read(1 << 16)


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
