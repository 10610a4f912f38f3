"""Real nodes on a virtual clock, in one process, with a broker in memory."""
