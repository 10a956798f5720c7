"""The coordinator's side of the methods that all workers run together."""
