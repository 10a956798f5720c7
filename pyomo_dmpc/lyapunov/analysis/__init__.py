"""Worst states of a level set, and proofs that none is worse."""
