"""A run beside its baseline: what each group got and did in both, and whether it gained."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scripnet.lab.measuring.confidence_interval import margin_of_mean
from scripnet.lab.measuring.counts_beside_prediction import Measurement
from scripnet.lab.measuring.latency_and_cpu_load import Pace
from scripnet.lab.measuring.payoffs import Estimate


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
        short = (
            f"tokens still bound at {self.ran_short:,} of its peers, with {self.tokens or 0:,} "
            "issued. Make the run shorter, or have the app ask less often"
        )
        return "; ".join([*self.failures, *[short] * bool(self.ran_short)]) or None


class Side(NamedTuple):
    """A group's figures in one of the two runs."""

    asked: int
    bought: int
    served: int
    share: float | None  # the share of its requests that were served
    work: float | None  # services done for each one got


class GainOrLoss(NamedTuple):
    """What tokens did for a group. With a `break_even`, it holds only for some ratios."""

    outcome: Literal["gained", "lost", "unclear", "gained_below", "gained_above"]
    break_even: float | None = None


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

    def to_json(self) -> dict[str, Any]:
        return {
            "strategy": self.strategy,
            "peers": self.peers,
            "tokens": self.tokens._asdict(),
            "baseline": self.baseline._asdict(),
            "extra_bought": self.extra_bought.to_json(),
            "extra_served": self.extra_served.to_json(),
            "gain": self.gain and self.gain.to_json(),
            **self.verdict._asdict(),
        }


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
        compared.append(
            Compared(
                group.strategy,
                group.peers,
                _side(paid, peers),
                _side(free, peers),
                student(bought[peers]),
                student(served[peers]),
                None if gain is None else student(gain),
                judge(bought[peers], served[peers], gain),
            )
        )
    return compared


def to_json(paid: Measurement, baseline: Baseline) -> dict[str, Any]:
    groups = compare(paid, baseline)
    return {
        "efficiency": baseline.measurement.efficiency if groups else None,
        "groups": [group.to_json() for group in groups],
        "verdict": sentence([(g.strategy, g.verdict) for g in groups]) if groups else None,
        "runs": baseline.runs,
        "tokens": baseline.tokens,
        "failure": baseline.failure,
    }


def student(observations: ArrayLike) -> Estimate:
    """The mean, with Student's 95% interval if there are two observations or more."""
    values = np.asarray(observations, float)
    mean = float(values.mean())
    if len(values) < 2:
        return Estimate(mean, None)
    half = margin_of_mean(values)
    return Estimate(mean, (mean - half, mean + half))


def judge(extra_bought: ArrayLike, extra_served: ArrayLike, gain: ArrayLike | None) -> GainOrLoss:
    """Whether tokens helped a group, from observations of what they changed.

    With no `gain` the ratio is unknown, so the verdict may name the ratio at which it turns.
    """
    bought, served = student(extra_bought), student(extra_served)
    if gain is not None:
        sign = _sign(student(gain))
    elif not np.any(extra_bought):
        sign = -_sign(served)
    elif (sign := _sign(bought)) and (break_even := served.mean / bought.mean) > 1:
        return GainOrLoss("gained_above" if sign > 0 else "gained_below", break_even)
    return GainOrLoss("gained" if sign > 0 else "lost" if sign < 0 else "unclear")


def sentence(verdicts: Sequence[tuple[str, GainOrLoss]]) -> str:
    """Who gained and who lost, from each group's name and verdict."""
    clauses = []
    for strategy, (outcome, break_even) in verdicts:
        said: str = "showed no difference beyond noise" if outcome == "unclear" else outcome
        if break_even:
            side = "less" if outcome == "gained_below" else "more"
            said = f"gained only if a service is worth {side} than about {break_even:.3g} times "
            said += "its cost"
        clauses.append(f"{strategy} peers {said}")
    return f"With tokens, {'; '.join(clauses)}."


def _sign(estimate: Estimate) -> int:
    """0 unless the whole interval lies on one side of zero."""
    low, high = estimate.interval or (0, 0)
    return (low > 0) - (high < 0)


def _side(run: Measurement, peers: slice) -> Side:
    asked, share = run.accounts.demand(peers)
    bought, served = int(run.accounts.bought[peers].sum()), int(run.accounts.served[peers].sum())
    return Side(asked, bought, served, share, served / bought if bought else None)
