"""The closed loop around a simulated plant, and its record and cost."""
