"""The root of every error that scripnet raises on purpose."""


class ScripnetError(Exception):
    """Something failed for a reason that the message names."""

    outcome: str = "failed"
    """From `request` or `fetch`: "no_token", "refused" or "failed", as the request was counted. If
    the pieces of a fetch ended differently, it is the outcome that most had."""


class BadInput(ScripnetError, ValueError):
    """A value or file given by the user cannot be used."""


class Invalid(ScripnetError):
    """A record is malformed, forged, or belongs to another network."""
