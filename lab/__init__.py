"""Run, simulate, measure and audit networks."""
