"""Closing a network and signing its successor."""
