"""The public `design_for_app`: the supply at which the user's own program trades most."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count, takewhile
from pathlib import Path
from statistics import fmean
from typing import Any

from scripnet.designer.outputs import require_room
from scripnet.lab import supplies
from scripnet.lab.api import saving
from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts.app import Main
from scripnet.lab.limits import require_fit
from scripnet.lab.options import accept, read_stakes
from scripnet.lab.report import figures
from scripnet.lab.runners.network import cores
from scripnet.lab.runners.runner import interruptible
from scripnet.lab.scenario.population import Stakes
from scripnet.lab.supplies import APP, best_of, usual_threshold
from scripnet.lab.sweeps.folder import Folder
from scripnet.lab.sweeps.table import Row, estimate, has_stalled, write_csv
from scripnet.lab.sweeps.trials import DETAILS, Trial, Trials
from scripnet.lab.sweeps.values import read_seeds
from scripnet.node.strategy import BestResponse
from scripnet.protocol.errors import BadInput

SEEDS = 3
# No supply is tried between two that differ by only so many tokens a peer, or by this part.
_FINEST, _FINEST_PART = 0.3, 0.2
_FEW_REQUESTS = 10  # for each peer; a run with fewer is mostly its start
_STEADY_DEMAND = 0.9  # an app waits if some supply leaves it under this part of its most requests
_AHEAD = 4  # supplies that an executor is given at once
# The progress total is a guess, since a search cannot know beforehand how many runs it needs.
_USUAL_TRIALS, _USUAL_CURVE = 8, 12
_NOT_FOR_AN_APP = {
    "trace": "the app makes its own requests",
    "tries": "the app decides how many providers it asks",
    "baseline": "it compares self-interested peers with obedient ones",
    "requests": "it keeps a row for each run, and not for each request",
}


@dataclass(frozen=True)
class AppPlan:
    """A design for an app. Its figures are means over `fresh_seeds`, with 95% intervals."""

    supply: float
    threshold: int  # the one to recommend: the median self-interested peer's own
    efficiency: float  # the share served if each peer looks after itself
    interval: list[float]
    trades: float  # in one run
    trades_interval: list[float] | None  # None with one seed
    obedient: float  # the share served if each peer keeps to the threshold
    obedient_interval: list[float]
    obedient_trades: float
    obedient_trades_interval: list[float] | None
    worst_efficiency: float  # the share when the ratio is lowered by the margin, over `seeds`
    cliff: float | None  # the least supply tried at which trade stalls or falls to a tenth
    too_short: bool  # to show a cliff
    waits: bool  # the app asks less when it is not served, so only trades compare supplies
    stalled_seeds: int  # the fresh seeds at which self-interested peers stopped trading
    ratio: float
    half_life: float
    margin: float
    peers: int
    tokens: int
    app: str
    seconds: float
    seeds: list[int]  # those that chose the supply
    fresh_seeds: list[int]
    tried: list[dict[str, Any]] = field(repr=False)
    """For each `supply` tried at the lowered ratio: `trades`, `efficiency` and `stalled_seeds`."""
    curve: list[dict[str, Any]] = field(repr=False)
    """For each `supply`, the `self_interested` share with its `trades`, and the `obedient` at
    `threshold` with `obedient_trades`. But for the design's own, they are of one fresh seed."""
    unserved: dict[str, int] = field(repr=False)
    """At the first fresh seed, the requests that ended as `no_token`, `refused` and `failed`."""
    diagnosis: dict[str, Any] = field(repr=False)
    """That run's, as `simulate` gives it."""

    def to_json(self) -> dict[str, Any]:
        """What `scripnet design --app` prints with `--json`."""
        return asdict(self)


def design_for_app(
    app: str | os.PathLike[str] | Main,
    *,
    ratio: float | str,
    half_life: float | str,
    margin: float | None = None,
    seeds: int | str | Sequence[int] = SEEDS,
    out: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    executor: Any = None,
    progress: Callable[[int, int], None] | None = None,
    tell: Callable[[str], None] | None = None,
    **options: Any,
) -> AppPlan:
    """The supply at which an app's self-interested peers trade most, as `design --app` finds.

    The other keywords are those of `simulate`, such as `peers`, `seconds`, `groups` and `settings`.
    The supply is chosen on `seeds`, with `ratio` lowered by `margin`, by default 0.1, and is then
    measured on as many fresh seeds. `out` and `executor` are as in `sweep`, and `plot` names a
    picture. `progress` hears (runs done, runs expected), and `tell` what each supply gave.
    Raises NoEquilibrium where no supply sustains trade.
    """
    given = accept("design_for_app", options | {"app": app})
    supplies.require_open(given | {"half_life": half_life}, APP)
    margin = supplies.read_margin(given | {"margin": margin}, APP)
    for name in sorted(given.keys() & _NOT_FOR_AN_APP):
        raise BadInput(f"{APP.design} has no use for --{name}: {_NOT_FOR_AN_APP[name]}. Drop it")
    stakes, chosen = read_stakes(ratio, half_life), read_seeds(seeds, given.pop("seed", None))
    folder, picture = _files(out, plot, force)
    say, usual = tell or (lambda news: None), _USUAL_TRIALS * len(chosen) + _USUAL_CURVE

    def made(done: int) -> None:
        if progress:
            progress(done, max(done + 1, usual))

    trials = Trials({"start": "even"} | given, stakes, folder, executor, say, made)
    with interruptible():
        search = _Search(trials, stakes, margin, chosen, executor is None, say)
        trials.warnings.issue(1)
        made(0)
        try:
            plan = search.plan()
        except KeyboardInterrupt:
            kept = "The same command makes the rest" if folder else "--out DIR would keep them"
            say(f"Stopped after {len(trials.rows):,} runs. {kept}.")
            raise
        finally:
            trials.warnings.issue(1)
    if progress:
        progress(len(trials.rows), len(trials.rows))
    if folder and trials.reused:
        say(f"{trials.reused:,} of {len(trials.rows):,} runs were already in {folder.path}.")
    with saving(plan):
        if folder:
            _write(folder, plan, trials, picture)
        if picture:
            setting = f"{plan.app}, ratio {plan.ratio:g}, half-life {half_life}"
            drawn = figures.draw_supplies(plan.curve, plan.supply, plan.cliff, setting, plan.waits)
            figures.save(drawn, picture)
    return plan


class _Search:
    def __init__(
        self,
        trials: Trials,
        stakes: Stakes,
        margin: float,
        seeds: Sequence[int],
        here: bool,
        tell: Callable[[str], None],
    ) -> None:
        self._trials, self._stakes, self._margin, self._tell = trials, stakes, margin, tell
        self._seeds, self._fresh = list(seeds), [max(seeds) + 1 + n for n in range(len(seeds))]
        self._lowered = stakes.ratio * (1 - margin)
        if self._lowered <= 1:
            raise supplies.no_supply(
                f"nobody serves at a ratio of {self._lowered:g}, which is -r less the margin",
                stakes.ratio,
            )
        self._ahead = max(1, cores() // len(seeds)) if here else _AHEAD
        outline = trials.plan(Trial(1, 2, stakes.ratio), seeds[0])
        assert outline.app
        self._app, self._peers = outline.app, outline.scenario.peers
        self._ladder = list(_ladder(self._peers, _least_tokens(outline)))
        if here:
            require_fit(outline)
        self._tried: dict[float, list[Row]] = {}
        self._demand = 0.0  # the most requests that the average peer has made in any run

    def plan(self) -> AppPlan:
        supply, ratio, fresh = self._best(), self._stakes.ratio, self._fresh
        chosen = self._tried[supply]
        rate = _mean(chosen, "requests") / self._peers / self._app.seconds
        strategy = BestResponse(ratio, self._stakes.half_life, rate)
        histories = [history for row in chosen for history in row[DETAILS]["histories"]]
        threshold = supplies.median_threshold(supply, strategy, histories)
        self._tell(f"Supply {supply:g} trades most. Now trying it on fresh seeds.")
        pair = [Trial(supply, threshold, ratio, obedient) for obedient in (False, True)]
        self._trials.make(pair, fresh)
        selfish, obedient = (self._trials.of(trial, fresh) for trial in pair)
        self._tell("Now looking for the cliff.")
        curve, cliff, waits = self._curve(supply, selfish)
        return AppPlan(
            supply=supply,
            threshold=threshold,
            efficiency=_mean(selfish, "simulated"),
            interval=_interval(selfish, "simulated") or [],
            trades=_mean(selfish, "trades"),
            trades_interval=_interval(selfish, "trades"),
            obedient=_mean(obedient, "simulated"),
            obedient_interval=_interval(obedient, "simulated") or [],
            obedient_trades=_mean(obedient, "trades"),
            obedient_trades_interval=_interval(obedient, "trades"),
            worst_efficiency=_mean(chosen, "simulated"),
            cliff=cliff,
            too_short=cliff is None,
            waits=waits,
            stalled_seeds=sum(map(has_stalled, selfish)),
            ratio=ratio,
            half_life=self._stakes.half_life,
            margin=self._margin,
            peers=self._peers,
            tokens=round(supply * self._peers),
            app=self._app.name,
            seconds=self._app.seconds,
            seeds=self._seeds,
            fresh_seeds=fresh,
            tried=[_searched(*each) for each in sorted(self._tried.items())],
            curve=curve,
            unserved=selfish[0][DETAILS]["unserved"],
            diagnosis=selfish[0][DETAILS]["diagnosis"],
        )

    def _best(self) -> float:
        """Climb the ladder at the lowered ratio, then halve the gaps on each side of the peak."""
        supplies.climb(self._ladder, self._climbed, self._outlasts_run)
        while True:
            peak, tried = self._sustained(), sorted(self._tried)
            place = tried.index(peak)
            halfway = {
                round((peak + near) / 2 * self._peers) / self._peers
                for near in tried[max(place - 1, 0) : place + 2]
                if abs(near - peak) > max(_FINEST, peak * _FINEST_PART)
            }
            if not (between := sorted(halfway - self._tried.keys())):
                return peak
            self._trials.make(map(self._at_margin, between), self._seeds)
            for supply in between:
                self._trades(supply)

    def _climbed(self, supply: float) -> float:
        """Idle cores are given the next supplies too, which count only if the climb gets there."""
        if (self._at_margin(supply), self._seeds[0]) not in self._trials.rows:
            following = [it for it in self._ladder if it >= supply and (it < 1) == (supply < 1)]
            self._trials.make(map(self._at_margin, following[: self._ahead]), self._seeds)
        return self._trades(supply)

    def _at_margin(self, supply: float) -> Trial:
        return Trial(supply, usual_threshold(supply), self._lowered)

    def _trades(self, supply: float) -> float:
        if supply not in self._tried:
            rows = self._tried[supply] = self._runs(self._at_margin(supply), self._seeds)
            gave = f"{_mean(rows, 'trades'):,.0f} trades{', then a stall' if _stalls(rows) else ''}"
            self._tell(f"At {self._at_margin(supply)}: {gave}.")
        return _mean(self._tried[supply], "trades")

    def _runs(self, trial: Trial, seeds: Sequence[int]) -> list[Row]:
        rows = self._trials.of(trial, seeds)
        self._demand = max(self._demand, _mean(rows, "requests") / self._peers)
        return rows

    def _outlasts_run(self, supply: float) -> bool:
        """Whether the average peer could pay for the whole run from its first tokens."""
        return supply >= self._demand

    def _sustained(self) -> float:
        """The best supply so far, of those at which trade goes on to the end."""
        lasting = {supply: rows for supply, rows in self._tried.items() if not _stalls(rows)}
        trades = {supply: _mean(rows, "trades") for supply, rows in lasting.items()}
        if any(trades.values()):
            return best_of(trades)
        everything = [row for rows in self._tried.values() for row in rows]
        remark = (
            ". If a few peers have all that the others want, no ratio will do: "
            "`scripnet simulate` says who ran dry and who sat full"
        )
        failed = sum(row[DETAILS]["unserved"]["failed"] for row in everything)
        if 2 * failed > (requests := sum(row["requests"] for row in everything)):
            remark = f". But {failed:,} of {requests:,} requests failed, so look at the app first"
        elif self._demand < _FEW_REQUESTS and not max(row["waiting"] for row in everything):
            remark = (
                f". But a peer made only {self._demand:.2g} requests, so the run may be too short"
            )
        raise supplies.no_supply(
            f"no supply sustains trade in {self._app.name} at a ratio of {self._lowered:g}, which "
            f"is -r less the margin. From {min(self._tried):g} to {max(self._tried):g} tokens a "
            "peer, trade stalled or never began",
            self._stakes.ratio,
            remark,
        )

    def _curve(self, design: float, selfish: list[Row]) -> tuple[list[Row], float | None, bool]:
        """The curve at the true ratio, its cliff, and whether the app waits."""
        seed, ratio = self._fresh[:1], self._stakes.ratio
        ladder = sorted({design, *(it for it in self._ladder if it >= min(self._tried))})

        def trials(supply: float) -> list[Trial]:
            kinds = (True,) if supply == design else (False, True)
            return [Trial(supply, usual_threshold(supply), ratio, obedient) for obedient in kinds]

        def runs(supply: float) -> list[list[Row]]:
            self._trials.make(trials(supply), seed)
            rows = [self._runs(trial, seed) for trial in trials(supply)]
            return [selfish, *rows] if supply == design else rows

        def lasting(supply: float) -> float:
            """A run that stalls counts as none, since learners start by serving at any supply."""
            own = runs(supply)[0]
            return 0 if _stalls(own) else _mean(own, "trades")

        searched = takewhile(lambda supply: supply <= max(self._tried), ladder)
        self._trials.make((trial for supply in searched for trial in trials(supply)), seed)
        passed, cliff = supplies.up_to_cliff(ladder, design, lasting, self._outlasts_run)
        found = {supply: runs(supply) for supply in passed}
        curve = [
            {"supply": supply, "threshold": usual_threshold(supply)}
            | {"self_interested": _mean(own, "simulated"), "trades": _mean(own, "trades")}
            | {"obedient": _mean(obeyed, "simulated"), "obedient_trades": _mean(obeyed, "trades")}
            for supply, (own, obeyed) in found.items()
        ]
        requests = [rows[0]["requests"] for pair in found.values() for rows in pair]
        most = max(requests)  # a few requests may differ by chance, as far as twice their root
        return curve, cliff, min(requests) < min(_STEADY_DEMAND * most, most - 2 * most**0.5)


def _least_tokens(outline: Experiment) -> int:
    """The fewest tokens that cover the groups' own. Refuses what leaves nothing to design."""
    scenario = outline.scenario
    if not scenario.best_responders():
        raise BadInput(
            f"{APP.design} is for peers that look after themselves, but each peer is given a "
            "strategy or a threshold. Leave some without, or compare supplies with `scripnet sweep`"
        )
    own = [(scenario.traits_of(name).tokens, its) for name, its in scenario.groups.items()]
    if all(tokens for tokens, _ in own):
        raise BadInput(
            "every peer's group has tokens of its own, which leaves no supply to choose. "
            "Leave some peers to take the rest"
        )
    least = max(1, sum(tokens[1] * (its.stop - its.start) for tokens, its in own if tokens))
    if least > supplies.MOST_SUPPLY * scenario.peers:
        raise BadInput(f"a design tries up to {supplies.MOST_SUPPLY:,} tokens a peer: give fewer")
    return least


def _ladder(peers: int, least: int) -> Iterator[float]:
    """Supplies that make whole tokens. Runs are dear, so from 2 on it goes 3, 4, 6, 8, 12."""
    doubling = (step * 2**power for power in count() for step in (2, 3))
    large = takewhile(lambda supply: supply <= supplies.MOST_SUPPLY, doubling)
    tokens = {max(least, round(supply * peers)) for supply in (*supplies.SMALL_SUPPLIES, *large)}
    return (each / peers for each in sorted(tokens))


def _mean(rows: Sequence[Row], column: str) -> float:
    return fmean(row[column] for row in rows)


def _interval(rows: Sequence[Row], column: str) -> list[float] | None:
    _, low, high = estimate(rows, column)
    return None if low is None or high is None else [low, high]


def _stalls(rows: Sequence[Row]) -> bool:
    return 2 * sum(map(has_stalled, rows)) >= len(rows)


def _searched(supply: float, rows: Sequence[Row]) -> Row:
    means = {"trades": _mean(rows, "trades"), "efficiency": _mean(rows, "simulated")}
    return {"supply": supply, **means, "stalled_seeds": sum(map(has_stalled, rows))}


def _files(out: Any, plot: Any, force: bool) -> tuple[Folder | None, Path | None]:
    """Check the paths to write now, so that a long design cannot end in a refusal."""
    if force and out is None and plot is None:
        raise BadInput("--force replaces a file: give --plot or --out too")
    picture = None if plot is None else figures.picture_path(plot, force=True)
    folder, paths = None if out is None else Folder(out), [picture] if picture else []
    require_room(folder.foreign([*paths, *_tables(folder)]) if folder else paths, force)
    return folder, picture


def _tables(folder: Folder) -> tuple[Path, Path]:
    return folder.path / "design.json", folder.path / "design.csv"


def _write(folder: Folder, plan: AppPlan, trials: Trials, picture: Path | None) -> None:
    summary, table = _tables(folder)
    folder.claim(filter(None, (summary, table, picture)))
    summary.write_text(json.dumps(plan.to_json(), indent=2) + "\n", encoding="utf-8")
    rows = [trials.rows[place] for place in sorted(trials.rows)]
    columns = dict.fromkeys(name for row in rows for name in row if name != DETAILS)
    write_csv([{name: row.get(name) for name in columns} for row in rows], table)
