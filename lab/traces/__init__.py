"""Real demand: reading who asked whom, and replaying that in memory or among real nodes."""
