"""The economics."""
