"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md.

Only the names listed here are public.
"""

from scripnet.designer.choosing.hedge import Hedge, hedge
from scripnet.designer.choosing.plans import check, design
from scripnet.designer.choosing.search import NoEquilibrium
from scripnet.designer.choosing.unequal import SpreadPlan
from scripnet.designer.founding import Issued, issue
from scripnet.designer.model.environment import Environment, Ranges
from scripnet.designer.model.equilibrium import Plan
from scripnet.designer.model.supply import Equilibrium, collapse_ratio, equilibria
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
