"""Putting fetched files into the user's folder: their names, permissions and room on disk."""
