"""The differential-algebraic equations of a model: simulation, steady states and Jacobians."""
