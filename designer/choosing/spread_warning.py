"""Warns when a design for identical peers would serve much less if their ratios differed."""

from typing import NamedTuple

from scripnet.designer.model.community_parameters import as_ranges
from scripnet.designer.model.protocol_equilibrium import Plan
from scripnet.designer.model.unequal_ratios import outcome

USUAL_SPREAD = 0.1
_MUCH_LESS = 0.9  # serving less than this share of the promised efficiency is a warning


class SpreadWarning(NamedTuple):
    text: str
    much_less: bool


def warning_for_spread(plan: Plan, promised: float | None = None) -> SpreadWarning:
    """A line that says what the plan's supply serves with the usual spread.

    For a fallback supply, `promised` is the efficiency to compare with, in place of the plan's.
    """
    ranges = plan.ranges or as_ranges(plan.environment)
    promised = plan.efficiency if promised is None else promised
    left = outcome(ranges.low, plan.supply, USUAL_SPREAD, plan.tries).efficiency
    text = (
        f"if peers' ratios differ by a tenth (a spread of {USUAL_SPREAD}), this supply serves "
        f"{left:.1%}{' at the low end' * bool(plan.ranges)}"
    )
    if left >= _MUCH_LESS * promised:
        return SpreadWarning(f"{text[0].upper()}{text[1:]}.", False)
    ratio, beta = (
        f"{low:.15g}" if low == high else f"{low:.15g}..{high:.15g}"
        for low, high in (ranges.ratio, ranges.beta)
    )
    command = f"scripnet design -r {ratio} --beta {beta}"
    for name, value, usual in (
        ("rho", ranges.rho, 0.5),
        ("peers", plan.peers, None),
        ("tries", plan.tries, 1),
        ("spread", USUAL_SPREAD, None),
    ):
        command += f" --{name} {value}" * (value != usual)
    return SpreadWarning(f"{text}, not {promised:.1%}. For a safe one: {command}", True)
