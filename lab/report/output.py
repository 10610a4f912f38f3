"""A run as a folder of files, as a page, and in a notebook."""

import csv
import json
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path

from scripnet.designer.issuance import peer_names
from scripnet.lab.measures.run import Run
from scripnet.lab.report import html
from scripnet.lab.report.blocks import Shares, TextTable
from scripnet.lab.report.numbers import share_rows
from scripnet.lab.report.summary import summarise
from scripnet.protocol.errors import BadInput, ScripnetError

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


def require_writable(folder: Path) -> None:
    """Find out before a run that its report can be written. This leaves nothing behind."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    if not missing and not folder.is_dir():
        raise BadInput(f"--out names a folder, but {folder} is not one")
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise BadInput(
            f"{folder} already holds {', '.join(taken)}. "
            "A report overwrites nothing: give --out another folder"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise BadInput(f"cannot write to --out {folder}: {error.strerror}") from None
    finally:
        for path in missing:
            with suppress(OSError):
                path.rmdir()


def write_report(folder: Path, run: Run) -> Path:
    """Write all the files of a report, and return the path of its page."""
    members = ((_as_text(name), *rest) for name, *rest in run.members())
    # Excel takes a file without a byte-order mark for a legacy code page.
    plain = "".join([*(run.names or ()), *run.measurement.scenario.groups]).isascii()
    encoding = "utf-8" if plain else "utf-8-sig"
    try:
        folder.mkdir(parents=True, exist_ok=True)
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
    except OSError as error:
        raise ScripnetError(f"cannot finish the report in {folder}: {error}") from None
    return folder / _PAGE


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


def require_room(folder: Path, force: bool, requests: bool = False, logs: bool = False) -> None:
    if logs and os.path.lexists(folder / LOGS) and not _has_our_logs(folder):
        raise BadInput(
            f"{folder} already holds {LOGS}, which no report wrote. Give --out another folder"
        )
    if not (taken := _ours(folder, requests)):
        require_writable(folder)
    elif force:
        require_writable(_draft(folder))
    else:
        raise BadInput(
            f"{folder} already holds {', '.join(taken)}. "
            "Give --out another folder, or --force to replace that report"
        )


def write(folder: Path, run: Run, force: bool) -> Path:
    """Write the report and return its page's path.

    An earlier report in the folder is replaced only once the new one is complete.
    """
    if not (force and (earlier := _ours(folder, run.requests is not None))):
        return write_report(folder, run)
    draft = _draft(folder)
    try:
        page = write_report(draft, run)
        if _has_our_logs(folder):
            shutil.rmtree(folder / LOGS)
        if run.app:
            (draft / LOGS).rename(folder / LOGS)
        for name in _MARKS:
            if (draft / name).exists():
                (draft / name).replace(folder / name)
            elif name in earlier:  # a leftover would be mistaken for part of this report
                (folder / name).unlink()
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder / page.name


def _ours(folder: Path, requests: bool) -> list[str]:
    taken = [name for name in _MARKS if os.path.lexists(folder / name)]
    if not requests and REQUESTS in taken and not _is_ours(folder / REQUESTS):
        taken.remove(REQUESTS)  # the user's own, and not in the way
    if foreign := [name for name in taken if not _is_ours(folder / name)]:
        raise BadInput(
            f"{folder} already holds {', '.join(foreign)}, which no report wrote and even "
            "--force leaves alone. Give --out another folder"
        )
    return taken


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARKS[path.name] in file.read(1 << 16)


def _has_our_logs(folder: Path) -> bool:
    logs = folder / LOGS
    if logs.is_symlink() or not (logs.is_dir() and _is_ours(folder / "result.json")):
        return False
    named = all(re.fullmatch(r"peer\d+\.log", file.name) for file in logs.iterdir())
    return named and b'"app": {' in (folder / "result.json").read_bytes()


def _draft(folder: Path) -> Path:
    return folder / f".report-{secrets.token_hex(8)}"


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
    more = f"<p>The first {_MOST_ROWS} of {len(rows):,} rows.</p>" * (len(rows) > _MOST_ROWS)
    return html.block(TextTable(headings, rows[:_MOST_ROWS])) + more
