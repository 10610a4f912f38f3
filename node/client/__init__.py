"""Choosing a token, getting an offer, gathering votes and opening the result."""
