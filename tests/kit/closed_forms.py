"""Values that the designer never needs whole, from the formulas that it uses."""

import numpy as np

from scripnet.designer.choosing.best_protocol import _balanced_thresholds
from scripnet.designer.model import closed_forms
from scripnet.designer.model.community_parameters import as_ranges
from scripnet.designer.model.equilibrium_over_ranges import Goal


def balanced_thresholds(environment):
    return _balanced_thresholds(Goal.around(as_ranges(environment), 0))


def marginal_values(environment, supply, threshold):
    """M(k) = V(k+1) − V(k) for k = 0..threshold + 1, in units of the cost: system (13)."""
    ceiling = threshold + 1
    able, willing = closed_forms.able_and_willing(closed_forms.tilt_at(supply, ceiling), ceiling)
    delta = closed_forms.impatience(environment.beta, environment.rho)
    log_a, log_b = closed_forms.roots(able, willing, delta)
    down = np.arange(1, ceiling + 1)
    up = ceiling + 1 - down
    spent = environment.ratio * np.exp(down * log_a) * np.expm1(up * (log_a + log_b))
    saved = np.exp(up * log_b) * np.expm1(down * (log_a + log_b))
    values = (spent + saved) / np.expm1((ceiling + 1) * (log_a + log_b))
    # A token above the ceiling is of use only after the next purchase.
    extended = np.append(values, values[-1] * willing / (willing + delta))
    return extended / environment.beta
