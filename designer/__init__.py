"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md."""

from scripnet.designer.bounds import bounds
from scripnet.designer.environment import Environment, Ranges
from scripnet.designer.equilibrium import Plan, check, efficiency, marginal_values, steady_state
from scripnet.designer.finite import finite_efficiency, finite_steady_state
from scripnet.designer.hedge import hedge
from scripnet.designer.search import NoEquilibrium, balanced_thresholds, design, whole_tokens
from scripnet.designer.supply import collapse_ratio, equilibria

__all__ = [
    "Environment",
    "NoEquilibrium",
    "Plan",
    "Ranges",
    "balanced_thresholds",
    "bounds",
    "check",
    "collapse_ratio",
    "design",
    "efficiency",
    "equilibria",
    "finite_efficiency",
    "finite_steady_state",
    "hedge",
    "marginal_values",
    "steady_state",
    "whole_tokens",
]
