"""Signed records, their encoding, and the rules that make them valid. No I/O, no clock."""
