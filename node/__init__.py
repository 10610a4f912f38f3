"""A member's node, which buys, serves and witnesses. Only the names listed here are public."""

from scripnet.node import events
from scripnet.node.best_response_strategy import best_response
from scripnet.node.buying.checking_arguments_and_result import Bought
from scripnet.node.buying.client import Uncollected
from scripnet.node.carrying.carriers import Provider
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
from scripnet.node.files.adding_up_fetch_progress import Progress
from scripnet.node.files.fetching.searching import SharedFile
from scripnet.node.finding.listing_online_members import Member
from scripnet.node.messaging.request_records_and_counts import Stats
from scripnet.node.node import Node
from scripnet.node.serving.paid_callback import Paid
from scripnet.node.serving.wrapping_user_handlers import Caller, caller
from scripnet.node.serving_strategy import Demand, History, threshold_strategy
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
