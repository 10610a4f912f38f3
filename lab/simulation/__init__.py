"""The model on arrays, with no network."""
