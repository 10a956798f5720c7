"""From Pyomo expressions to compiled functions and back, and the solvers of one programme."""
