"""A model's expressions as arrays, and which equation determines which variable."""
