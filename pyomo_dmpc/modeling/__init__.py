"""Read a Pyomo model: its rows, expressions, numbers, units and time."""
