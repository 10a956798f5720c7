"""A dynamic model over one sample or at one instant: simulation and sensitivities."""
