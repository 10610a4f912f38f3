"""Who asks whom, who starts with what, and how each peer behaves."""
