"""Distributed adaptive dynamic programming."""
