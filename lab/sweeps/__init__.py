"""The parts of a sweep: what it varies, the run at each value, and its table and plot."""
