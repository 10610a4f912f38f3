"""What `Node.events()` yields. Peers are given by id, and `str(event)` is a sentence."""

from dataclasses import dataclass, field

__all__ = ["Earned", "Event", "Fraud", "Refused", "Rejected", "Spent"]


@dataclass(frozen=True)
class _Event:
    peer: str
    peer_name: str = field(default="", compare=False, kw_only=True)
    time: float = field(default=0.0, compare=False, kw_only=True)  # seconds since 1970

    @property
    def _who(self) -> str:
        return self.peer_name or self.peer


@dataclass(frozen=True)
class Earned(_Event):
    """A token from `peer` is safely in the wallet, which now holds `holding`."""

    holding: int

    def __str__(self) -> str:
        return f"Earned a token from {self._who}; holding {self.holding}."


@dataclass(frozen=True)
class Spent(_Event):
    """A token is signed over to `peer`, and cannot be taken back."""

    service: str
    holding: int

    def __str__(self) -> str:
        return f"Paid {self._who} a token for {self.service!r}; holding {self.holding}."


@dataclass(frozen=True)
class Refused(_Event):
    """A request was refused: `peer`'s by this node if `by_me`, else this node's by `peer`."""

    service: str
    reason: str
    by_me: bool

    def __str__(self) -> str:
        if self.by_me:
            return f"Refused {self._who}'s request for {self.service!r} ({self.reason})."
        return f"{self._who} refused a request for {self.service!r} ({self.reason})."


@dataclass(frozen=True)
class Rejected(_Event):
    """A result bought from `peer` failed its request's `check`, so `peer` is chosen no more."""

    service: str

    def __str__(self) -> str:
        return f"{self._who}'s result for {self.service!r} failed the check."


@dataclass(frozen=True)
class Fraud(_Event):
    """`peer` is proven to have cheated, and this node trades with it no more."""

    def __str__(self) -> str:
        return f"{self._who} is proven to have cheated."


Event = Earned | Spent | Refused | Rejected | Fraud
