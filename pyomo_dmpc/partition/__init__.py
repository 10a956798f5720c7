"""Decide which equation belongs to which subsystem."""
