"""Multi-stage MPC: the tree of scenarios, as a model of its own."""
