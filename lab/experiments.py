"""The public `simulate` and `run`: the same rounds, on arrays or among real nodes."""

import os
from collections.abc import Callable
from functools import partial
from typing import Unpack

from scripnet.designer.options import warn
from scripnet.lab.apps.running import SECONDS, run_app
from scripnet.lab.containers.peers import container_workers
from scripnet.lab.interrupting import interruptible
from scripnet.lab.live.coordinator import local_workers
from scripnet.lab.live.rounds import Launcher, run_lab
from scripnet.lab.measuring.audit import Audit
from scripnet.lab.planning import Options, plan
from scripnet.lab.results import Result
from scripnet.lab.simulation import engine
from scripnet.lab.traces import live, replay
from scripnet.protocol.errors import BadInput


def simulate(
    *, progress: Callable[[int, int], None] | None = None, **options: Unpack[Options]
) -> Result:
    """Play rounds of random matching on arrays, as `scripnet simulate` does.

    Give `ratio` and `beta` to have a protocol designed, or `supply` and `threshold` to name one.
    The other keywords are the command's too: `rho`, `method`, `margin`, `peers`, `rounds`, `seed`,
    `mix`, `start`, `roster`, `encoding`, `out`, `force` and `requests`. `mix` may be a dict, in
    which a strategy may be a function of a `Demand`. `progress` hears (rounds done, rounds).
    With `trace`, and perhaps `columns`, that file's requests are replayed in place of the rounds.
    """
    with interruptible():
        planned = plan("simulate", options)
        if trace := planned.trace:
            return planned.conclude(replay.replay(planned.scenario, trace, progress, planned.log))
        if progress:
            progress(0, planned.scenario.rounds)
        return planned.conclude(engine.simulate(planned.scenario, progress, planned.log))


def run(
    *,
    broker: str | None = None,
    docker: bool = False,
    app: str | os.PathLike[str] | None = None,
    seconds: float | None = None,
    witnesses: int = 0,
    uptime: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    tell: Callable[[str], None] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Play the rounds of `simulate` among real nodes, as `scripnet lab` does.

    It takes the keywords of `simulate`, and starts its own broker unless `broker` names one.
    With `docker` each peer has a container, and `tell` hears of slow steps such as a build.
    With `app`, every peer runs that file's `async def main(node)` for `seconds`, by default 20,
    in place of the rounds. `result.app` then has the peers' `logs` and `faults`.
    `witnesses` adds so many members that only witness. With `uptime`, each peer is online for that
    share of the rounds, and `result.absences` says what that cost.
    """
    if uptime is not None and (app is not None or options.get("trace") is not None):
        raise BadInput("--uptime counts its spells in rounds, which an app or a trace lacks")
    if app is not None:
        return _run_app(app, seconds, broker, docker, witnesses, progress, tell, options)
    if seconds is not None:
        raise BadInput("--seconds is how long an app runs: give --app too, or use --rounds")
    with interruptible():
        # A broker's URL may hold a password, so the report does not repeat it.
        planned = plan("run", options, docker=docker, witnesses=witnesses or None, uptime=uptime)
        tell = tell or (lambda news: None)
        launch: Launcher = partial(container_workers, tell=tell) if docker else local_workers
        play = partial(live.play, planned.trace) if planned.trace else None
        measurement, audit = run_lab(planned.scenario, broker, progress, launch, planned.log, play)
        result = planned.conclude(measurement, audit)
    _warn_unless_clean(audit)
    return result


def _run_app(
    app: str | os.PathLike[str],
    seconds: float | None,
    broker: str | None,
    docker: bool,
    witnesses: int,
    progress: Callable[[int, int], None] | None,
    tell: Callable[[str], None] | None,
    options: Options,
) -> Result:
    if options.get("rounds") is not None:
        raise BadInput("an app runs for a time: give --seconds in place of --rounds")
    if options.get("requests"):
        raise BadInput("an app's nodes keep counts, not rows: leave out --requests")
    seconds = SECONDS if seconds is None else seconds
    with interruptible():
        planned = plan(
            "run", options, app=app, seconds=seconds, docker=docker, witnesses=witnesses or None
        )
        ran = run_app(
            planned.scenario, app, seconds, broker, docker, progress, tell or (lambda news: None)
        )
        result = planned.conclude(*ran)
    for name, fault in ran.app.faults.items():
        warn(f"{name} {fault}")
    _warn_unless_clean(ran.audit)
    return result


def _warn_unless_clean(audit: Audit) -> None:
    if not audit.clean:
        warn(f"the audit found {audit.duplicated:,} tokens duplicated and {audit.lost:,} lost.")
