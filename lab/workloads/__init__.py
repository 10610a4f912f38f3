"""Rounds, traces and apps among real nodes, and the places where those nodes run."""
