"""Coordination methods, on arrays."""
