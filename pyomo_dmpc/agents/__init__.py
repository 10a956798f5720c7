"""One worker's side of the methods that all workers run together."""
