"""The differential-algebraic equations of a model, as CasADi expressions."""
