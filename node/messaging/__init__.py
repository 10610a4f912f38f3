"""Sealed calls, paced streams, proofs of fraud and events."""
