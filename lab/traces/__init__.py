"""Real demand: reading who asked whom from a file, and replaying it in either engine."""
