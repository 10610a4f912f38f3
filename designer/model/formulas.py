"""The model in closed form, elementwise on arrays, with no term that overflows at a high ceiling.

In the steady state, the share of peers that hold k + 1 tokens is a fixed multiple of the share that
hold k, up to the ceiling (Theorem 3). The "tilt" is the log of that multiple, so the share holding
k is proportional to exp(tilt · k). At tilt 0 all holdings are equally common, which is the balanced
protocol. The supply rises with the tilt, so a negative tilt means that tokens are scarce.

Throughout the model, `able` is the share of peers that can pay, `willing` is the share that serves,
and `delta` is the `impatience`. Serving costs 1. The numbers of equations and theorems are those of
the paper: see docs/model.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Real = float | Floats


def bisect(
    too_high: Callable[[Floats], Bools], low: Real, high: Real, steps: int = 64
) -> tuple[Floats, Floats]:
    """Close in on where each element of a monotone test turns true; return both sides."""
    below, above = np.asarray(low, float), np.asarray(high, float)
    for _ in range(steps):
        middle = (below + above) / 2
        over = too_high(middle)
        below, above = np.where(over, below, middle), np.where(over, middle, above)
    return below, above


def root(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Where each element of a rising function is 0, by false position (the Illinois kind)."""
    at_low, at_high = np.minimum(rising(low), -1e-300), np.maximum(rising(high), 1e-300)
    last = np.zeros_like(low)
    for _ in range(100):
        middle = low + (high - low) * at_low / (at_low - at_high)
        value = rising(middle)
        if ((np.abs(value) < 1e-7) | (high - low < 1e-9)).all():
            break
        over, stuck = value > 0, np.where(value * last > 0, 0.5, 1)
        low, at_low = np.where(over, low, middle), np.where(over, at_low * stuck, value)
        high, at_high = np.where(over, middle, high), np.where(over, value, at_high * stuck)
        last = value
    return np.asarray(middle)


def supply_at(tilt: Real, ceiling: Real) -> Floats:
    """The mean holding, equation (3)."""
    n, s = ceiling + 1.0, np.maximum(np.abs(tilt), 1e-100)
    scarce = n * np.exp(-n * s) / np.expm1(-n * s) - np.exp(-s) / np.expm1(-s)
    if (flat := n * s < 0.01).any():  # near tilt 0 those two terms cancel, so a series takes over
        series = ceiling / 2 - (n**2 - 1) * s / 12 + (n**4 - 1) * s**3 / 720
        scarce = np.where(flat, series, scarce)
    return np.where(np.less(tilt, 0), scarce, ceiling - scarce)


def tilt_at(supply: Real, ceiling: Real) -> Floats:
    """The inverse of `supply_at`."""
    scarce = np.maximum(np.minimum(supply, ceiling - supply), 1e-100)
    # With no ceiling the tilt would be -log(1 + 1/supply); a ceiling only flattens it.
    tilt, n = -np.log1p(1 / scarce), ceiling + 1.0
    # The supply is convex in a negative tilt and its slope is the variance, so Newton's method
    # closes in from above after its first step. Five steps reach rounding error.
    for _ in range(6):
        s = np.maximum(-tilt, 1e-3 / n)  # nearer 0 the two terms cancel, and the variance is flat
        variance = np.exp(-s) / np.expm1(-s) ** 2 - n**2 * np.exp(-n * s) / np.expm1(-n * s) ** 2
        tilt = np.minimum(tilt - (supply_at(tilt, ceiling) - scarce) / variance, 0)
    return np.asarray(tilt * np.sign(ceiling - 2 * supply))


def mixed_tilt_at(
    supply: float, ceilings: Floats, shares: Floats, guess: float, leans: Real = 0.0
) -> float:
    """The one tilt at which peers with these shares of each ceiling hold the supply.

    Each group's own tilt is that one plus its lean.
    """
    tilt, low, high, nudge = guess, -250.0, 50.0, 1e-7
    for _ in range(100):
        here, there = supply_at(np.array([[tilt], [tilt + nudge]]) + leans, ceilings) @ shares
        low, high = (low, tilt) if here > supply else (tilt, high)
        step = float(supply - here) * nudge / max(float(there - here), 1e-200)
        if abs(step) < nudge:
            return tilt + step
        # Take Newton's step, or bisect if that would leave the bracket.
        tilt = tilt + step if low < tilt + step < high else (low + high) / 2
    return tilt


def able_and_willing(tilt: Real, ceiling: Real) -> tuple[Floats, Floats]:
    """1 − μ, the share that can pay, and 1 − ν, the share that serves."""
    s = np.maximum(np.abs(tilt), 1e-100)
    larger = np.expm1(-ceiling * s) / np.expm1(-(ceiling + 1) * s)
    return larger * np.exp(np.minimum(tilt, 0)), larger * np.exp(-np.maximum(tilt, 0))


def answered(willing: Real, tries: int) -> Real:
    """1 − ν^m, the chance that one of m servers is willing."""
    if tries == 1:
        return willing
    return np.asarray(-np.expm1(tries * np.log1p(-np.minimum(willing, 1 - 1e-16))))


def efficiency_at(tilt: Real, ceiling: Real, tries: int = 1) -> Floats:
    able, willing = able_and_willing(tilt, ceiling)
    return able * answered(willing, tries)


def is_past_peak(tilt: Real, ceiling: Real, tries: int) -> Bools:
    """Whether more tokens would serve fewer requests. With one try the peak is at tilt 0."""
    if tries == 1:
        return np.asarray(np.greater(tilt, 0))
    able, willing = able_and_willing(tilt, ceiling)
    supply = supply_at(tilt, ceiling)
    # As the tilt rises, μ falls at the rate μ·α and ν rises at the rate ν·(C − α).
    loss = able * tries * (1 - willing) ** tries * (ceiling - supply)
    return np.asarray(loss >= (1 - able) * supply * answered(willing, tries))


def impatience(beta: float, rho: float) -> float:
    """(1 − β) / ρβ. Beta and rho enter system (13) through this number alone."""
    return (1 - beta) / beta / rho


class Roots(NamedTuple):
    """System (13) has constant coefficients, so it is solved by a^k and b^−k with a, b < 1."""

    log_a: Floats
    log_b: Floats


def roots(able: Real, willing: Real, delta: Real) -> Roots:
    def log_root(toward: Real, away: Real) -> Floats:
        # 1/root − 1 solves toward·y² + slope·y = delta. Each branch avoids a cancellation.
        slope = toward - away - delta
        wide = np.sqrt(slope**2 + 4 * toward * delta) + np.abs(slope)
        logs: Floats = np.log1p(np.where(slope > 0, 2 * delta / wide, wide / (2 * toward)))
        return -logs

    return Roots(log_root(willing, able), log_root(able, willing))


def log_least_ratio(roots: Roots, ceiling: Real) -> Floats:
    """The log of the ratio at which βM(K) = c, which is the first of `log_ratio_bounds`."""
    least, scale = _least_and_scale(roots, ceiling)
    return np.asarray(np.log(least) - scale)


def _least_and_scale(roots: Roots, ceiling: Real) -> tuple[Floats, Floats]:
    log_a, log_b = roots
    least = -np.expm1(log_b) - np.expm1(log_a) * np.exp(log_b + ceiling * (log_a + log_b))
    return least, ceiling * log_a + np.log(-np.expm1(log_a + log_b))


def log_ratio_bounds(
    able: Real, willing: Real, ceiling: Real, delta: Real, tries: int = 1
) -> tuple[Floats, Floats]:
    """Logs of the ratios at which βM(K) = c and βM(K+1) = c: conditions (7) and (8).

    Both rise with `able`, fall with `willing` and rise with the impatience `delta`. Every search
    relies on that, and docs/internals/economics.md has the proof.
    """
    if tries > 1:  # trades come (1 − ν^m) / (1 − ν) times as often, as if ρ were that much higher
        delta = delta * willing / answered(willing, tries)
    log_a, log_b = found = roots(able, willing, delta)
    least, scale = _least_and_scale(found, ceiling)
    width = -np.expm1((ceiling + 1) * (log_a + log_b)) * delta / willing
    return np.log(least) - scale, np.log(least + width) - scale
