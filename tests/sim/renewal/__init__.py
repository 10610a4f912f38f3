"""Real nodes and the real `scripnet renew`, through several renewals among faults and lies."""
