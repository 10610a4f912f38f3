"""Values that the designer never needs whole, from the formulas that it uses."""

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import as_ranges
from scripnet.designer.model.equilibria import Goal
from scripnet.designer.search.optimal import _balanced_thresholds


def balanced_thresholds(environment):
    return _balanced_thresholds(Goal.around(as_ranges(environment), 0))


def marginal_values(environment, supply, threshold):
    """M(k) = V(k+1) − V(k) for k = 0..threshold + 1, in units of the cost: system (13)."""
    ceiling = threshold + 1
    able, willing = formulas.able_and_willing(formulas.tilt_at(supply, ceiling), ceiling)
    delta = formulas.impatience(environment.beta, environment.rho)
    log_a, log_b = formulas.roots(able, willing, delta)
    down = np.arange(1, ceiling + 1)
    up = ceiling + 1 - down
    spent = environment.ratio * np.exp(down * log_a) * np.expm1(up * (log_a + log_b))
    saved = np.exp(up * log_b) * np.expm1(down * (log_a + log_b))
    values = (spent + saved) / np.expm1((ceiling + 1) * (log_a + log_b))
    # A token above the ceiling is of use only after the next purchase.
    extended = np.append(values, values[-1] * willing / (willing + delta))
    return extended / environment.beta
