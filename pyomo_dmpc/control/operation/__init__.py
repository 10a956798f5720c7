"""A controller on a plant: its clock, readings, manual mode, fallback and saved state."""
