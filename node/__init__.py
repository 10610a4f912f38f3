"""A member's node, which buys, serves and witnesses. Only the names listed here are public."""

from scripnet.node import events
from scripnet.node.carriers.carriers import Provider
from scripnet.node.client.client import Bought, Uncollected
from scripnet.node.discovery.members import Member
from scripnet.node.errors import (
    BadResult,
    BrokerError,
    Cheated,
    HomeError,
    HomeInUse,
    NotFound,
    NoTokens,
    Pending,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.files.fetch.search import SearchResult, SharedFile
from scripnet.node.files.progress import Progress
from scripnet.node.node import Node
from scripnet.node.server.handlers import Caller, Paid, caller
from scripnet.node.stats import Stats
from scripnet.node.strategy import Demand, History, best_response, threshold_strategy
from scripnet.protocol.errors import BadInput, ScripnetError

__all__ = [
    "BadInput",
    "BadResult",
    "Bought",
    "BrokerError",
    "Caller",
    "Cheated",
    "Demand",
    "History",
    "HomeError",
    "HomeInUse",
    "Member",
    "NoTokens",
    "Node",
    "NotFound",
    "Paid",
    "Pending",
    "Progress",
    "Provider",
    "Refused",
    "ScripnetError",
    "SearchResult",
    "ServiceFailed",
    "SharedFile",
    "Stats",
    "Uncollected",
    "UnknownService",
    "Unreachable",
    "best_response",
    "caller",
    "events",
    "threshold_strategy",
]
