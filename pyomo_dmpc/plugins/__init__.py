"""Solver plugins: options, sessions and results."""
