"""One sample's plan: its targets, the call of the solver, and the limits that give way."""
