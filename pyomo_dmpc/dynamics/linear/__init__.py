"""Linear plants from matrices or transfer functions, as Pyomo models."""
