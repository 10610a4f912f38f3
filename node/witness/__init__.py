"""Voting, holding shares in escrow, and catching up after a wallet was lost."""
