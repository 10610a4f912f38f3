"""Carrying out a planned experiment: in this process or in workers, and again as a baseline."""
