"""Finding the best supply and threshold, and what to tell the designer about them."""
