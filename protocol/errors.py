"""The root of every error that scripnet raises on purpose."""


class ScripnetError(Exception):
    """Something failed for a reason that the message names."""


class BadInput(ScripnetError, ValueError):
    """A value or file given by the user cannot be used."""


class Invalid(ScripnetError):
    """A record is malformed, forged, or belongs to another network."""
