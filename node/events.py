"""What `Node.events()` yields. Peers are given by id."""

from dataclasses import dataclass

__all__ = ["Earned", "Event", "Fraud", "Refused", "Spent"]


@dataclass(frozen=True)
class Earned:
    """A token from `peer` is safely in the wallet, which now holds `holding`."""

    peer: str
    holding: int


@dataclass(frozen=True)
class Spent:
    """A token is signed over to `peer`, and cannot be taken back."""

    peer: str
    service: str
    holding: int


@dataclass(frozen=True)
class Refused:
    """A request was refused: `peer`'s by this node if `by_me`, else this node's by `peer`."""

    peer: str
    service: str
    reason: str
    by_me: bool


@dataclass(frozen=True)
class Fraud:
    """`peer` is proven to have cheated, and this node trades with it no more."""

    peer: str


Event = Earned | Spent | Refused | Fraud
