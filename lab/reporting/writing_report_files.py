"""Writes a run to a folder: JSON, CSV tables and a page. It never overwrites a file."""

import csv
import json
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from scripnet.designer.issuing import peer_names
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting.report_page import render
from scripnet.protocol.errors import BadInput, ScripnetError

_RESULT, _ROUNDS, _PEERS, _PAGE = _FILES = ("result.json", "rounds.csv", "peers.csv", "report.html")
REQUESTS = "requests.csv"
LOGS = "logs"
# Finds where a spreadsheet would see a formula in a name. That includes after a semicolon, since
# some locales separate cells with one.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')


def require_room(folder: Path) -> None:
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
