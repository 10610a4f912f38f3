"""Encrypted calls between members, paced streams, proofs of fraud, events and request counts."""
