"""Linear state feedback with few channels, on arrays."""
