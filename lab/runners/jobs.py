"""A job: an experiment with all that it needs, in a form that any executor can carry anywhere."""

import hashlib
import pickle
import secrets
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from scripnet.lab.containers import image
from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts.processes import temporary_folder
from scripnet.lab.measures.run import Run
from scripnet.lab.runners.runner import Tell
from scripnet.protocol.errors import BadInput, ScripnetError

Outcome = Run | ScripnetError | OSError


class Executor(Protocol):
    """What `submit` returns needs only a `result()`, and is cancelled if it has a `cancel()`."""

    def submit(self, function: Any, /, *arguments: Any) -> Any: ...


@cache
def release() -> str:
    """scripnet's version, with a hash of its source, which changes between versions too."""
    code = hashlib.sha256()
    for package in ("protocol", "designer", "node", "lab"):
        for path in sorted((image.ROOT / package).rglob("*.py"), key=Path.as_posix):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{metadata.version('scripnet')} (source {code.hexdigest()[:8]})"


class Sender:
    """Submits experiments to an executor. Their jobs share one copy of the app's folder."""

    def __init__(self, executor: Executor, tell: Tell) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise BadInput(
                "an executor has a `submit`, as a ProcessPoolExecutor and Dask's Client do. "
                f"{executor!r:.60} has none"
            )
        self._executor, self._tell, self._entry = executor, tell, _Entry()
        self._app: Path | None = None
        self._files, self._stamps = b"", dict[Path, int | None]()

    def submit(self, experiment: Experiment) -> Any:
        file = _app_file(experiment)
        job = release(), pickle.dumps(experiment), self._folder(file) if file else b""
        try:
            # Without the random word, Dask would answer a second try with the first one's failure.
            return self._executor.submit(self._entry, *job, secrets.token_hex(8))
        except BrokenExecutor:
            raise
        except Exception as error:
            raise ScripnetError(f"the executor takes no more jobs: {error!r}") from error

    def _folder(self, app: Path) -> bytes:
        """The app's files. They are read again after an edit, as a run's fingerprint is."""
        if app != self._app or any(_stamp(path) != it for path, it in self._stamps.items()):
            tell = self._tell if app != self._app else lambda news: None
            files = image.pack(app, tell, "each job").files
            self._stamps = {app.parent / name: _stamp(app.parent / name) for name in files}
            self._app, self._files = app, pickle.dumps(files)
        return self._files


def _stamp(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


class _Entry:
    """The function that a worker calls. It travels as code, and not by its name.

    So a scheduler needs no scripnet, and a worker with any other version can say which it has.
    """

    __name__ = "scripnet"  # Dask names its tasks by this

    def __init__(self) -> None:
        def enter(wanted: str, experiment: bytes, files: bytes, _: str) -> bytes | str:
            import socket
            from importlib import import_module, metadata

            try:
                found = f"scripnet {import_module('scripnet.lab.runners.jobs').release()}"
            except ImportError as error:
                try:
                    found = f"another scripnet {metadata.version('scripnet')} ({error})"
                except ImportError:
                    found = "no scripnet"
            if found != f"scripnet {wanted}":
                return f"the worker on {socket.gethostname()} has {found}"
            perform = import_module("scripnet.lab.runners.workers").perform_job
            return bytes(perform(experiment, files))

        self._enter = enter

    def __call__(self, *job: Any) -> bytes | str:
        return self._enter(*job)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # type: ignore[import-untyped]

        return pickle.loads, (cloudpickle.dumps(self._enter),)


def carry_out(pickled: bytes, files: bytes, perform: Callable[[Experiment], Outcome]) -> bytes:
    """At a worker: lay out the app's folder, make the run, and pickle its outcome."""
    experiment: Experiment = pickle.loads(pickled)
    if not (experiment.app and (file := _app_file(experiment))):
        return pickle.dumps(perform(experiment))
    with temporary_folder() as scratch:
        folder = Path(scratch).resolve() / image.FOLDER
        for name, content in pickle.loads(files).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        app = replace(experiment.app, source=folder / file.name)
        outcome = perform(replace(experiment, workload=app))
    return pickle.dumps(_reworded(outcome, lambda it: it.replace(str(folder), str(file.parent))))


def outcome_of(answer: bytes | str) -> Outcome:
    """Open a worker's answer, or raise if it has refused the job."""
    if isinstance(answer, str):
        raise BadInput(
            f"{answer}, but this is scripnet {release()}. Install the same on every worker"
        )
    outcome: Outcome = pickle.loads(answer)
    return outcome


def _app_file(experiment: Experiment) -> Path | None:
    app = experiment.app
    return app.source if app and isinstance(app.source, Path) else None


def _reworded(outcome: Outcome, reword: Callable[[str], str]) -> Outcome:
    """Have tracebacks name the user's own files, and not the worker's copies."""
    if not isinstance(outcome, Run):
        outcome.args = tuple(reword(it) if isinstance(it, str) else it for it in outcome.args)
        return outcome
    app, free = outcome.app, outcome.baseline
    if app:
        logs, faults = ({k: reword(v) for k, v in it.items()} for it in (app.logs, app.faults))
        app = replace(app, logs=logs, faults=faults)
    if free:
        free = replace(free, failures=tuple(map(reword, free.failures)))
    return replace(outcome, app=app, baseline=free, warnings=tuple(map(reword, outcome.warnings)))
