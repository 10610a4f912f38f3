"""What a node raises. Only `Pending`, `Cheated` and `BadResult` come after a token was spent."""

from scripnet.protocol.errors import ScripnetError


class NoTokens(ScripnetError):
    """The wallet has no token free to spend, so nothing was sent."""


class Refused(ScripnetError):
    """The server would not serve. `reason` is "declined" if that was its own choice.

    A handler raises `Refused("why")` to decline, and its client finds the text in `detail`.
    """

    # True if another server refused a request that we made. A handler that lets such an error
    # escape has not itself chosen to decline.
    _received = False

    def __init__(self, message: str, reason: str = "declined", detail: str = "") -> None:
        super().__init__(message)
        self.reason = reason
        self.detail = detail


class UnknownService(ScripnetError):
    """The peer, or every peer, lacks the service."""


class NotFound(ScripnetError):
    """No member online shares a file of that name or id, or no open offer has that label."""


class ServiceFailed(ScripnetError):
    """The server's handler raised, or what it sent was not what was asked for."""


class Unreachable(ScripnetError):
    """The peer, or too many of a token's witnesses, did not answer in time."""


class NoTokensInTime(NoTokens, Unreachable):
    """A request's wait for a token ran out.

    It is an `Unreachable` like any other timeout, so the request is repeated if it was a renewal
    that cut the wait short.
    """


class Unpaid(Unreachable):
    """A renewal undid a payment that was under way."""


class Pending(ScripnetError):
    """The token is spent and the result has not come yet: pass `purchase` to `Node.collect`."""

    def __init__(self, message: str, purchase: str = "") -> None:
        super().__init__(message)
        self.purchase = purchase


class Cheated(ScripnetError):
    """The token is spent and the server provably cheated. Every member will now refuse `peer`."""

    def __init__(self, message: str, peer: str = "") -> None:
        super().__init__(message)
        self.peer = peer


class BadResult(ScripnetError):
    """The token is spent, and `result` from `peer` failed the request's `check`."""

    def __init__(self, message: str, peer: str = "", result: bytes = b"") -> None:
        super().__init__(message)
        self.peer = peer
        self.result = result


class HomeError(ScripnetError):
    """A home is incomplete, damaged, from a newer version, or cannot be written."""


class WalletLost(HomeError):
    """The wallet is missing or damaged, and `scripnet restore` can rebuild it."""

    def __str__(self) -> str:
        return (
            f"{super().__str__()}. Nothing was changed; "
            "`scripnet restore` rebuilds a wallet from the key and the pass."
        )


class HomeInUse(HomeError):
    """Another node has this home open."""


class BrokerError(ScripnetError):
    """The broker cannot be reached, or turned the node away."""

    _away = False  # true if the broker cannot be reached, so trying again later may succeed
