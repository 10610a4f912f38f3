"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md.

Only the names listed here are public.
"""

from scripnet.designer.choosing.best_protocol import NoEquilibrium
from scripnet.designer.choosing.design_and_check import check, design
from scripnet.designer.choosing.design_for_unequal_ratios import SpreadPlan
from scripnet.designer.choosing.worst_case_supply import Hedge, hedge
from scripnet.designer.model.community_parameters import Environment, Ranges
from scripnet.designer.model.protocol_equilibrium import Plan
from scripnet.designer.model.supply_equilibria import Equilibrium, collapse_ratio, equilibria
from scripnet.designer.public_issue_function import Issued, issue
from scripnet.protocol.errors import BadInput, ScripnetError

__all__ = [
    "BadInput",
    "Environment",
    "Equilibrium",
    "Hedge",
    "Issued",
    "NoEquilibrium",
    "Plan",
    "Ranges",
    "ScripnetError",
    "SpreadPlan",
    "check",
    "collapse_ratio",
    "design",
    "equilibria",
    "hedge",
    "issue",
]
