"""The solvers of one compiled programme: Ipopt in the process, or any Pyomo solver."""
