"""Who is online and what they sell, and being found in turn."""
