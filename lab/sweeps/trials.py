"""The runs of a design for an app: a sweep whose next points depend on the last ones' results."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from scripnet.designer.options import warnings_heard
from scripnet.lab.experiment import Experiment
from scripnet.lab.measures.run import Run
from scripnet.lab.measures.table import plain
from scripnet.lab.options import plan
from scripnet.lab.runners.workers import fingerprint, perform_all
from scripnet.lab.scenario.groups import read_groups, strategy_named
from scripnet.lab.scenario.population import Stakes
from scripnet.lab.scenario.strategies import BEST_RESPONSE, spell_mix, usual_name
from scripnet.lab.sweeps.folder import Folder
from scripnet.lab.sweeps.grid import Warnings
from scripnet.lab.sweeps.rows import Outcome, measure, outcome_of
from scripnet.lab.sweeps.table import Row
from scripnet.lab.traces.replay import self_interested
from scripnet.protocol.errors import ScripnetError

DETAILS = "details"  # the cell of a row that holds what no sweep keeps


class Trial(NamedTuple):
    supply: float
    threshold: int
    ratio: float
    obedient: bool = False

    def __str__(self) -> str:
        peers = f"threshold {self.threshold}" if self.obedient else f"a ratio of {self.ratio:g}"
        return f"supply {self.supply:g} and {peers}"


class Trials:
    """Makes each run once, or finds it in the folder. `made` hears how many runs are done."""

    def __init__(
        self,
        given: Mapping[str, Any],
        stakes: Stakes,
        folder: Folder | None,
        executor: Any,
        tell: Callable[[str], None],
        made: Callable[[int], None],
    ) -> None:
        self._given, self._stakes, self._folder = given, stakes, folder
        self._executor, self._tell, self._made = executor, tell, made
        self._groups = read_groups(given.get("groups"))
        self.rows: dict[tuple[Trial, int], Row] = {}
        self.warnings, self.reused = Warnings(), 0

    def plan(self, trial: Trial, seed: int) -> Experiment:
        """Unless the trial is obedient, the peers with no conduct of their own best-respond."""
        given = {**self._given, "supply": trial.supply, "threshold": trial.threshold}
        if self._names_best_response():
            given |= {"ratio": trial.ratio, "half_life": self._stakes.half_life}
        with warnings_heard() as heard:
            experiment = plan("simulate", given | {"seed": seed, "requests": True})
        for text in heard:
            self.warnings.hear("", text)
        if trial.obedient:
            return experiment
        scenario = replace(experiment.scenario, stakes=replace(self._stakes, ratio=trial.ratio))
        own = {
            name: scenario.traits[name]
            for name, values in self._groups.items()
            if values.keys() & {"strategy", "threshold"}
        }
        turned = self_interested(scenario)
        return replace(experiment, scenario=replace(turned, traits={**turned.traits, **own}))

    def make(self, trials: Iterable[Trial], seeds: Sequence[int]) -> None:
        """Make the runs that are missing, side by side. One that fails ends the design."""
        missing = []
        for place in dict.fromkeys((trial, seed) for trial in trials for seed in seeds):
            if place in self.rows:
                continue
            experiment = self.plan(*place)
            key = fingerprint(experiment) if self._folder else ""
            if self._folder and (saved := self._folder.load(key)) and DETAILS in saved.columns:
                self.reused += 1
                self._add(place, experiment, saved)
            else:
                missing.append((place, experiment, key))
        experiments = [experiment for _, experiment, _ in missing]
        with closing(perform_all(experiments, self._tell, self._executor)) as ended:
            for index, run in ended:
                (trial, seed), experiment, key = missing[index]
                if (outcome := outcome_of(experiment, run)).failed:
                    why = next(remark for remark in outcome.troubles if remark.failure)
                    raise ScripnetError(
                        f"there is no design, since at {trial}, with seed {seed}, "
                        f"{why.summary}: {why.detail}"
                    )
                assert isinstance(run, Run)
                outcome.columns[DETAILS] = _details(run)
                if self._folder:
                    self._folder.save(key, str(trial), seed, outcome)
                self._add((trial, seed), experiment, outcome)

    def of(self, trial: Trial, seeds: Sequence[int]) -> list[Row]:
        self.make([trial], seeds)
        return [self.rows[trial, seed] for seed in seeds]

    def _names_best_response(self) -> bool:
        mix = spell_mix(self._given.get("mix"))[0] or ""
        named = [usual_name(part.partition("=")[0].strip()) for part in mix.split(",")]
        return BEST_RESPONSE in (*named, *(strategy_named(*it) for it in self._groups.items()))

    def _add(self, place: tuple[Trial, int], experiment: Experiment, outcome: Outcome) -> None:
        for remark in outcome.troubles:
            if remark.warned:
                self.warnings.hear(str(place[0]), f"{remark.summary}: {remark.detail}")
        self.rows[place] = measure(place[0]._asdict() | {"note": ""}, experiment, outcome)
        self._made(len(self.rows))


def _details(run: Run) -> dict[str, Any]:
    totals = run.measurement.totals
    return {
        "unserved": {name: getattr(totals, name) for name in ("no_token", "refused", "failed")},
        "diagnosis": plain(run.measurement.diagnosis),
        "histories": _histories(run),
    }


def _histories(run: Run) -> list[list[float]]:
    """The fields of each best-responding peer's `History`, as far as the run's requests tell them.

    A request names only the last server that it asked.
    """
    assert run.requests
    names = [str(peer) for peer in range(run.scenario.peers)]
    times: dict[str, list[float]] = {name: [] for name in names}
    counts = {name: [0, 0, 0, 0] for name in names}
    for cells in run.requests.rows(names):
        row: Row = dict(zip(run.requests.columns, cells, strict=False))
        client, server, outcome = row["client"], row["server"], row["outcome"]
        for field, counted in enumerate((True, outcome != "no_token", outcome == "trade"), 1):
            counts[client][field] += counted
        if server is not None:
            counts[server][0] += 1
        for peer in (client, server):
            if peer is not None and row.get("time") is not None:
                times[peer].append(row["time"])
    return [
        [max(times[name], default=0) - min(times[name], default=0), *counts[name]]
        for name in map(str, run.scenario.best_responders())
    ]
