"""The solvers as Pyomo sees them: registration, options and results."""
