"""Taking requests, making offers and releasing their secrets."""
