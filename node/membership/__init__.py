"""A member's life: keys, joining, publishing passes, restoring and status."""
