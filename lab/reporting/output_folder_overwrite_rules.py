"""Where `--out` puts a report, and what `--force` may replace: an earlier report's files only."""

import os
import re
import secrets
import shutil
from pathlib import Path

from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting import writing_report_files
from scripnet.protocol.errors import BadInput

# Text near the start of each file of a report, by which it is recognised. The name is not enough,
# since a `peers.csv` could be the user's roster.
_MARKS = {
    "result.json": b'"ceiling": ',
    "rounds.csv": b"round,matches,trades,",
    "peers.csv": b"name,strategy,bought,served,",
    "report.html": b"scripnet",
    writing_report_files.REQUESTS: b"round,client,server,outcome",
}


def require_room(folder: Path, force: bool, requests: bool = False, logs: bool = False) -> None:
    if logs and os.path.lexists(folder / writing_report_files.LOGS) and not _has_our_logs(folder):
        raise BadInput(
            f"{folder} already holds {writing_report_files.LOGS}, which no report wrote. "
            "Give --out another folder"
        )
    if not (taken := _ours(folder, requests)):
        writing_report_files.require_room(folder)
    elif force:
        writing_report_files.require_room(_draft(folder))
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
        return writing_report_files.write_report(folder, run)
    draft = _draft(folder)
    try:
        page = writing_report_files.write_report(draft, run)
        if _has_our_logs(folder):
            shutil.rmtree(folder / writing_report_files.LOGS)
        if run.app:
            (draft / writing_report_files.LOGS).rename(folder / writing_report_files.LOGS)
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
    if (
        not requests
        and writing_report_files.REQUESTS in taken
        and not _is_ours(folder / writing_report_files.REQUESTS)
    ):
        taken.remove(writing_report_files.REQUESTS)  # the user's own, and not in the way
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
    logs = folder / writing_report_files.LOGS
    if logs.is_symlink() or not (logs.is_dir() and _is_ours(folder / "result.json")):
        return False
    named = all(re.fullmatch(r"peer\d+\.log", file.name) for file in logs.iterdir())
    return named and b'"app": {' in (folder / "result.json").read_bytes()


def _draft(folder: Path) -> Path:
    return folder / f".report-{secrets.token_hex(8)}"
