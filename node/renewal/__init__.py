"""Closing a network, and following it into the one that succeeds it."""
