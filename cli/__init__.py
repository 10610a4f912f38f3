"""The `scripnet` command line."""
