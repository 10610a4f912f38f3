"""A peer: it buys, serves and witnesses. Only the names listed here are public."""

from scripnet.node.client import Uncollected
from scripnet.node.errors import (
    BrokerError,
    Cheated,
    HomeError,
    HomeInUse,
    NoTokens,
    Pending,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.node import Node
from scripnet.protocol.errors import BadInput, ScripnetError

__all__ = [
    "BadInput",
    "BrokerError",
    "Cheated",
    "HomeError",
    "HomeInUse",
    "NoTokens",
    "Node",
    "Pending",
    "Refused",
    "ScripnetError",
    "ServiceFailed",
    "Uncollected",
    "UnknownService",
    "Unreachable",
]
