"""What the methods share that price the mismatch between copies of a variable."""
