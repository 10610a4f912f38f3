"""The economics of a given supply and threshold: steady states, values and equilibria."""
