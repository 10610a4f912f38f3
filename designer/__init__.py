"""The economics of Xu, van der Schaar and Zame's token exchange. See docs/model.md.

Only the names listed here are public.
"""

from scripnet.designer.api import Issued, issue
from scripnet.designer.model.continuum import Plan
from scripnet.designer.model.environment import Environment, Ranges
from scripnet.designer.model.equilibria import Equilibrium, collapse_ratio, equilibria
from scripnet.designer.search.hedge import Hedge, hedge
from scripnet.designer.search.optimal import NoEquilibrium
from scripnet.designer.search.plans import check, cliffs, design
from scripnet.designer.search.spread import SpreadPlan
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
    "cliffs",
    "collapse_ratio",
    "design",
    "equilibria",
    "hedge",
    "issue",
]
