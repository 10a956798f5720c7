"""Choosing the function, and the plant with it."""
