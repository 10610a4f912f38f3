"""A run beside its baseline: what each group got and did in both, and whether it gained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scripnet.designer.model.formulas import Floats
from scripnet.lab.measures.counts import Measurement
from scripnet.lab.measures.intervals import margin_of_mean
from scripnet.lab.measures.payoffs import Estimate
from scripnet.lab.measures.timing import Pace

Outcome = Literal[
    "gained", "lost", "gained_below", "gained_above", "less_work", "more_work", "unclear"
]
_FEW = 5  # fewer observations often miss even a large difference


@dataclass(frozen=True)
class Baseline:
    """A run of the same seed in which tokens never limit trade.

    The fields after `measurement` are set only for real nodes.
    """

    measurement: Measurement
    runs: int = 1
    tokens: int | None = None
    ran_short: int = 0
    """How many peers lacked a token even in the last run."""
    failures: tuple[str, ...] = ()
    pace: Pace | None = None

    @property
    def failure(self) -> str | None:
        """Why nothing may be concluded from this baseline, or None if it is sound."""
        failures = list(self.failures)
        if self.ran_short:
            failures.append(
                f"tokens still bound at {self.ran_short:,} of its peers, with {self.tokens or 0:,} "
                "issued. Make the run shorter, or have the app ask less often"
            )
        return "; ".join(failures) or None

    @property
    def efficiency(self) -> float | None:
        return None if self.failure else self.measurement.efficiency


class Side(NamedTuple):
    """A group's figures in one of the two runs."""

    asked: int
    bought: int
    served: int
    share: float | None  # the share of its requests that were served
    work: float | None  # services done for each one got


class GainOrLoss(NamedTuple):
    """What tokens did for a group. With a `break_even`, it holds only for some ratios."""

    outcome: Outcome
    break_even: float | None = None
    break_even_interval: tuple[float, float] | None = None
    """With no ratio given, the ratios from 1 up at which the gain would be within noise."""
    got: int = 0
    work: int = 0
    """The signs of the changes in what it got and what it did, each 0 if within noise."""
    observations: int = 0


class Compared(NamedTuple):
    """One group in both runs. Each estimate is a peer's figure with tokens minus its baseline's."""

    strategy: str
    peers: int
    tokens: Side
    baseline: Side
    extra_bought: Estimate
    extra_served: Estimate
    gain: Estimate | None  # in units of one service's cost, so it needs a ratio
    verdict: GainOrLoss
    name: str

    def to_json(self) -> dict[str, Any]:
        fields = "strategy", "peers", "tokens", "baseline", "extra_bought", "extra_served", "gain"
        judged = "outcome", "break_even", "break_even_interval"
        found = {name: getattr(self, name) for name in fields}
        return found | {name: getattr(self.verdict, name) for name in judged} | {"name": self.name}


def compare(paid: Measurement, baseline: Baseline) -> list[Compared]:
    """Compare each group's two runs, with each peer as one observation.

    The list is empty if the baseline failed.
    """
    if baseline.failure:
        return []
    scenario, free = paid.scenario, baseline.measurement
    bought = paid.accounts.bought - free.accounts.bought
    served = paid.accounts.served - free.accounts.served
    gains = None
    if known := scenario.environment or scenario.stakes:
        drawn = scenario.population
        gains = (drawn.ratios if drawn else known.ratio) * bought - served
    compared = []
    for group, peers in zip(paid.groups, scenario.groups.values(), strict=True):
        gain = None if gains is None else gains[peers]
        # A whole network serves just what it buys, so the gap between the two has no noise.
        work = bought if group.peers == scenario.peers else served
        compared.append(
            Compared(
                group.strategy,
                group.peers,
                _side(paid, peers),
                _side(free, peers),
                student(bought[peers]),
                student(served[peers]),
                None if gain is None else student(gain),
                judge(bought[peers], work[peers], gain),
                group.name,
            )
        )
    return compared


def of_baseline(paid: Measurement, baseline: Baseline) -> float | None:
    """The run's trades over its baseline's, or None if the baseline failed or had none."""
    if baseline.failure or not baseline.measurement.trades:
        return None
    return paid.trades / baseline.measurement.trades


def to_json(paid: Measurement, baseline: Baseline) -> dict[str, Any]:
    groups = compare(paid, baseline)
    return {
        "efficiency": baseline.efficiency,
        "groups": groups,
        "verdict": sentence([(g.name, g.verdict) for g in groups]) if groups else None,
        "runs": baseline.runs,
        "tokens": baseline.tokens,
        "failure": baseline.failure,
    }


def student(observations: ArrayLike, step: float = 1.0) -> Estimate:
    """The mean, with Student's 95% interval if there are two observations or more.

    `step` is how much one more service changes an observation.
    """
    values = np.asarray(observations, float)
    mean = float(values.mean())
    if len(values) < 2:
        return Estimate(mean, None)
    half = margin_of_mean(values, step)
    return Estimate(mean, (mean - half, mean + half))


def judge(
    extra_bought: ArrayLike, extra_served: ArrayLike, gain: ArrayLike | None, step: float = 1.0
) -> GainOrLoss:
    """Whether tokens helped a group, from observations of what they changed.

    With no `gain` the ratio is unknown, so the verdict may name the ratio at which it turns, or
    speak of the work alone.
    """
    bought, served = np.asarray(extra_bought, float), np.asarray(extra_served, float)
    got, work = _sign(student(bought, step)), _sign(student(served, step))
    verdict = GainOrLoss("unclear", got=got, work=work, observations=len(bought))
    if gain is not None:
        sign = _sign(student(gain, step))
    elif not bought.any():
        sign = -work
    elif sign := got:
        verdict = verdict._replace(break_even_interval=_doubtful_ratios(bought, served, step))
        if (break_even := float(served.mean() / bought.mean())) > 1:
            return verdict._replace(
                outcome="gained_above" if got > 0 else "gained_below", break_even=break_even
            )
    elif work:
        return verdict._replace(outcome="more_work" if work > 0 else "less_work")
    return verdict._replace(outcome="gained" if sign > 0 else "lost" if sign < 0 else "unclear")


def sentence(verdicts: Sequence[tuple[str, GainOrLoss]], observation: str = "peer") -> str:
    """Who gained and who lost, from each group's name and verdict."""
    clauses = (f"{name} peers {_clause(verdict, observation)}" for name, verdict in verdicts)
    return f"With tokens, {'; '.join(clauses)}."


def _clause(verdict: GainOrLoss, observation: str) -> str:
    low, high = (f"{end:.3g}" for end in verdict.break_even_interval or (1, 1))
    work = f"did {'more' if verdict.work > 0 else 'less'} work"
    if verdict.break_even:
        side = "less" if verdict.outcome == "gained_below" else "more"
        said = f"gained only if a service is worth {side} than about {verdict.break_even:.3g} times"
        return f"{said} its cost" + (f" ({low} to {high})" if low != high else "")
    if verdict.outcome in ("gained", "lost"):
        limit = f" if a service is worth more than {high} times its cost" if high != "1" else ""
        return verdict.outcome + limit
    if verdict.outcome != "unclear":
        return f"{work}, with no clear change in what they got"
    changes = [work] if verdict.work else []
    if verdict.got:
        changes.append(f"got {'more' if verdict.got > 0 else 'less'}")
    if changes:
        return f"{' and '.join(changes)}, with no clear gain or loss"
    if verdict.observations == 1:
        return f"cannot be judged from one {observation}"
    if verdict.observations < _FEW:
        return f"cannot be judged from only {verdict.observations} {observation}s"
    return "showed no difference beyond noise"


def _doubtful_ratios(bought: Floats, served: Floats, step: float) -> tuple[float, float] | None:
    """Fieller's interval for the ratio at which the gain is zero, or None if all of it is below 1.

    It is the ratios r at which the interval of r * bought - served holds zero. The change in
    `bought` must be beyond noise, or else it has no upper end.
    """
    centre = float(served.mean() / bought.mean())
    # With r = centre + x, the gain has the mean x * bought.mean(), and its squared margin is a
    # quadratic in x. The ends are where the two squares meet.
    rest = centre * bought - served
    of_bought, of_rest = margin_of_mean(bought) ** 2, margin_of_mean(rest) ** 2
    shared = (margin_of_mean(rest + bought) ** 2 - of_bought - of_rest) / 2
    if not np.array_equal(bought, served):
        of_rest = margin_of_mean(rest, step) ** 2
    clear = float(bought.mean()) ** 2 - of_bought
    root = math.sqrt(shared**2 + clear * of_rest)
    low, high = centre + (shared - root) / clear, centre + (shared + root) / clear
    return (max(1.0, low), high) if high > 1 else None


def _sign(estimate: Estimate) -> int:
    """0 unless the whole interval lies on one side of zero."""
    low, high = estimate.interval or (0, 0)
    return (low > 0) - (high < 0)


def _side(run: Measurement, peers: slice) -> Side:
    asked, share = run.accounts.demand(peers)
    bought, served = int(run.accounts.bought[peers].sum()), int(run.accounts.served[peers].sum())
    return Side(asked, bought, served, share, served / bought if bought else None)
