"""A member's home, its wallet, and the database under it."""
