"""A model as ``x' = f(x, u, z)``, ``0 = h(x, u, z)`` in CasADi, be it discretised or not."""
