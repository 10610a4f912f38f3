"""Chooses a sweep's experiment at one value, and makes a row of each of its runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scripnet.designer.model.environment import DEPARTURES
from scripnet.lab.experiment import Experiment
from scripnet.lab.measures.run import Run
from scripnet.lab.runners.workers import perform
from scripnet.lab.sweeps.points import SweepPoint
from scripnet.lab.sweeps.table import SELF_INTERESTED, Row, columns
from scripnet.protocol.errors import BadInput, ScripnetError


class Remark(NamedTuple):
    """Something about a run that its row's note must say."""

    summary: str
    detail: str = ""
    warned: bool = False
    failure: bool = False


class Outcome(NamedTuple):
    """All that a sweep keeps of a run."""

    columns: Row
    troubles: list[Remark]
    caveats: list[Remark]

    @property
    def failed(self) -> bool:
        return any(remark.failure for remark in self.troubles)


def best_of(points: Sequence[SweepPoint], seeds: Sequence[int]) -> SweepPoint:
    """The point that serves most over the seeds. Even a sweep of labs chooses it on arrays."""

    def served(point: SweepPoint) -> float:
        assert point.experiment
        on_arrays = replace(point.experiment, place="arrays", baseline=False)
        rows = (columns(perform(seeded(on_arrays, seed))) for seed in seeds)
        return sum(
            float(row[SELF_INTERESTED if SELF_INTERESTED in row else "simulated"]) for row in rows
        )

    return points[0] if len(points) == 1 else max(points, key=served)


def outcome_of(experiment: Experiment, run: Run | ScripnetError | OSError) -> Outcome:
    """A lab that fails spoils only its own row, unless its input was bad, which ends the sweep."""
    if isinstance(run, Run):
        caveats = _unlike_the_design(run) + ([] if experiment.workload else _caveats(run))
        return Outcome(columns(run), _troubles(run), caveats)
    if experiment.place == "arrays" or isinstance(run, BadInput):
        raise run
    return Outcome({}, [Remark("the lab failed", str(run), warned=True, failure=True)], [])


def measure(planned: Row, experiment: Experiment, outcome: Outcome) -> Row:
    """The row of one run, from its point's row and what the run gave."""
    row: Row = planned | {"seed": experiment.scenario.seed} | outcome.columns
    remarks = outcome.troubles if row["note"] else outcome.troubles + outcome.caveats
    if experiment.place != "arrays":
        row["failed"] = outcome.failed
    summaries = "; ".join(filter(None, [planned["note"], *(remark.summary for remark in remarks)]))
    details = "; ".join(filter(None, (remark.detail for remark in remarks)))
    return row | {"note": f"{summaries}: {details}" if details else summaries}


def seeded(experiment: Experiment, seed: int) -> Experiment:
    return replace(experiment, scenario=replace(experiment.scenario, seed=seed))


def _troubles(run: Run) -> list[Remark]:
    found = [Remark(*each, warned=True, failure=True) for each in run.failures.items()]
    found += [Remark("may differ from a lab", text, warned=True) for text in run.warnings]
    found += [Remark("measures were left out", text, warned=True) for text in run.left_out]
    if run.stalled is not None:
        ended = f"trade ended at second {run.stalled:,.0f}, while requests went on"
        found.append(Remark("stalled", ended))
    if run.pace and run.pace.cpu_bound:
        found.append(Remark("the CPU set the pace", run.pace.warning, warned=True))
    if (free := run.baseline) and free.failure:
        found.append(Remark("the baseline failed", free.failure, True, True))
    elif free and free.pace and free.pace.cpu_bound:
        found.append(Remark("the CPU set the baseline's pace", free.pace.warning, warned=True))
    return found


def _unlike_the_design(run: Run) -> list[Remark]:
    found = []
    if left := run.scenario.not_acted_out:
        words = " and ".join(DEPARTURES[name].words for name in left)
        found.append(Remark("not acted out", f"the run leaves out {words}"))
    if not run.measurement.predicted_exact:
        found.append(Remark("the prediction is approximate"))
    return found


def _caveats(run: Run) -> list[Remark]:
    """Why random rounds may differ from their prediction."""
    measured = run.measurement
    if measured.too_short:
        return [Remark("too short to judge", f"it takes {measured.rounds_needed} rounds")]
    if measured.scenario.deviants:
        return [Remark("mixed", "only the simulated figures allow for the mix")]
    if measured.absences:
        return [Remark("peers came and went", "only the simulated figures allow for that")]
    return []
