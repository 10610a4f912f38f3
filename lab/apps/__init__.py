"""The user's own program as every peer: loading it, hosting it, and measuring what it did."""
