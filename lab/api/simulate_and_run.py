"""The public `simulate` and `run`: each plans an experiment, performs it and saves the result."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from scripnet.designer.checking_protocol_keywords import warn
from scripnet.lab.api.results import Result, saving
from scripnet.lab.live.app_runner import Main
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.options_to_experiment import Options, SharedOptions, plan
from scripnet.lab.reporting import output_folder_overwrite_rules
from scripnet.lab.running.interrupts import interruptible
from scripnet.lab.running.running_in_this_process import Tell
from scripnet.lab.running.worker_pool import perform
from scripnet.lab.workloads.rounds_and_traces import Progress
from scripnet.protocol.errors import BadInput


def simulate(*, progress: Progress | None = None, **options: Unpack[Options]) -> Result:
    """Play rounds of random matching, a trace or an app without waiting, as the command does.

    Give `ratio` and `beta` to have a protocol designed, or `supply` and `threshold` to name one.
    The other keywords are the command's too: `rho`, `method`, `margin`, `peers`, `rounds`, `seed`,
    `mix`, `start`, `roster`, `encoding`, `out`, `force` and `requests`. `mix` may be a dict, in
    which a strategy may be a function of a `Demand`. `progress` hears (rounds done, rounds).
    With `trace`, a file, rows or a DataFrame, its requests are replayed in place of the rounds.
    `columns` says which of its columns is which, and `skip_bad_rows` leaves out unusable rows.
    With `app`, `witnesses` or a line's option, as in `run`, real nodes run on a virtual clock.
    With `baseline`, the same seed runs again with tokens that never bind: see `result.baseline`.
    """
    return _plan_run_and_save("simulate", options, progress, None)


def run(
    *,
    broker: str | None = None,
    docker: bool = False,
    direct: bool = False,
    app: str | os.PathLike[str] | Main | None = None,
    seconds: float | str | None = None,
    witnesses: int = 0,
    uptime: float | None = None,
    progress: Progress | None = None,
    tell: Tell | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """Play the rounds or the trace of `simulate` among real nodes, as `scripnet lab` does.

    It takes the keywords of `simulate`, and starts its own broker unless `broker` names one.
    With `docker` each peer has a container, and `tell` hears of slow steps such as a build.
    With `app`, an async function of a node or a file with `async def main(node)`, every peer runs
    that for `seconds`, by default 20. `result.app` then has the peers' `logs` and `faults`.
    `witnesses` adds so many members that only witness. `latency`, `uplink` and `downlink` give
    each peer a line, as in "80ms" or "1Mbit..5Mbit". With `uptime`, it is online for that share.
    With `direct`, which cannot go with a line, files and large results bypass the broker.
    """
    own = {"broker": broker, "docker": docker, "app": app, "seconds": seconds}
    own |= {"witnesses": witnesses, "uptime": uptime, "direct": direct}
    return _plan_run_and_save("run", {**options, **own}, progress, tell)


def _plan_run_and_save(
    function: str, keywords: Mapping[str, Any], progress: Progress | None, tell: Tell | None
) -> Result:
    out, force = keywords.get("out"), bool(keywords.get("force"))
    if out is None and force:
        raise BadInput("--force replaces a report: give --out too")
    if not isinstance(out, str | os.PathLike | None):
        raise BadInput(f"--out names a folder, not {out!r:.40}")
    with interruptible():
        if out is not None:
            wanted = bool(keywords.get("requests")), keywords.get("app") is not None
            output_folder_overwrite_rules.require_room(Path(out), force, *wanted)
        result = Result(finished := perform(plan(function, keywords), progress, tell))
        for warning in _warnings(finished):
            warn(warning)
        if out is not None:
            with saving(result):
                result.report = output_folder_overwrite_rules.write(Path(out), finished, force)
    return result


def _warnings(finished: Run) -> list[str]:
    app, audit, pace = finished.app, finished.audit, finished.pace
    found = [f"{name} {fault}" for name, fault in app.faults.items()] if app else []
    if audit and not audit.clean:
        found.append(
            f"the audit found {audit.duplicated:,} tokens duplicated and {audit.lost:,} lost."
        )
    if (baseline := finished.baseline) and baseline.failure:
        found.append(f"the baseline failed: {baseline.failure}")
    elif baseline and baseline.pace and baseline.pace.cpu_bound:
        found.append(f"in the baseline: {baseline.pace.warning}")
    return found + ([pace.warning] if pace and pace.cpu_bound else [])
