"""Lets several commands use the one node that has a home open."""
