"""Finds out who is online and what they sell, and lets others find this member."""
