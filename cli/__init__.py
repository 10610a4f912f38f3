"""The `scripnet` command: arguments in, tables out."""
