"""The live page and the metrics of a network that is in use."""
