"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md.

Only the names listed here are public.
"""

from scripnet.designer.environment import Environment, Ranges
from scripnet.designer.equilibrium import Plan
from scripnet.designer.founding import Issued, issue
from scripnet.designer.hedge import Hedge, hedge
from scripnet.designer.plans import check, design
from scripnet.designer.search import NoEquilibrium
from scripnet.designer.supply import Equilibrium, collapse_ratio, equilibria
from scripnet.designer.unequal import SpreadPlan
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
