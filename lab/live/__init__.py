"""Real nodes for a lab: their hosts, their lines and a broker."""
