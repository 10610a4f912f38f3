"""Counts, intervals and payoffs; the audit; watching a running network."""
