"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md."""

from scripnet.designer.environment import Environment
from scripnet.designer.equilibrium import Plan, check, efficiency, marginal_values, steady_state
from scripnet.designer.finite import finite_efficiency, finite_steady_state
from scripnet.designer.search import NoEquilibrium, balanced_thresholds, design, whole_tokens

__all__ = [
    "Environment",
    "NoEquilibrium",
    "Plan",
    "balanced_thresholds",
    "check",
    "design",
    "efficiency",
    "finite_efficiency",
    "finite_steady_state",
    "marginal_values",
    "steady_state",
    "whole_tokens",
]
