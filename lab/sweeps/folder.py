"""The folder that `--out` names: each finished run under its hash, and the sweep's tables."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from scripnet.designer.outputs import output_path, require_room
from scripnet.lab.sweeps.rows import Outcome, Remark


class Folder:
    def __init__(self, given: object) -> None:
        self.path = output_path("out", given)
        self.rows, self.means = self.path / "rows.csv", self.path / "means.csv"
        self._runs = self.path / "runs"
        self._claims = self._runs / "written.json"
        require_room([self._claims], force=True)

    def has_runs(self) -> bool:
        return self._runs.is_dir()

    def load(self, fingerprint: str) -> Outcome | None:
        """The saved run, if there is one. A damaged one counts as missing, and is made again."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads((self._runs / f"{fingerprint}.json").read_bytes())
            troubles, caveats = ([Remark(*it) for it in saved[k]] for k in ("troubles", "caveats"))
            return Outcome(dict(saved["columns"]), troubles, caveats)
        return None

    def save(self, fingerprint: str, where: str, seed: int, outcome: Outcome) -> None:
        self._make()
        _write(self._runs / f"{fingerprint}.json", {"at": where, "seed": seed} | outcome._asdict())

    def foreign(self, paths: Iterable[Path]) -> list[Path]:
        """Those that no sweep into this folder wrote. The others are replaced without --force."""
        ours = self._claimed()
        return [path for path in paths if self._name(path) not in ours or path.is_dir()]

    def claim(self, paths: Iterable[Path]) -> None:
        self._make()
        _write(self._claims, sorted(self._claimed() | set(map(self._name, paths))))

    def _make(self) -> None:
        """Mark what is ours, so that results beside an app are not taken for a part of it."""
        for folder in () if self._runs.is_dir() else (self.path, self._runs):
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.iterdir()):
                (folder / ".scripnet").touch()

    def _claimed(self) -> set[str]:
        with suppress(OSError, ValueError, TypeError):
            return set(map(str, json.loads(self._claims.read_bytes())))
        return set()

    def _name(self, path: Path) -> str:
        """Relative to the folder where possible, so that the folder can be moved."""
        with suppress(ValueError):  # on Windows, another drive has no relative path
            return os.path.relpath(path.resolve(), self.path.resolve())
        return str(path.resolve())


def _write(path: Path, content: Any) -> None:
    """The file appears whole or not at all, even if two sweeps share the folder."""
    draft = path.with_name(f".draft-{os.getpid()}")
    draft.write_text(json.dumps(content) + "\n", encoding="utf-8")
    draft.replace(path)
