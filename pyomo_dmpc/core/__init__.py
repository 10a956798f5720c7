"""The numerics that every solver shares. Arrays only: no Pyomo, CasADi or transport."""
