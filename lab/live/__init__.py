"""Real nodes in worker processes, and a broker for them."""
