"""Linear reductions inside each subsystem, with the recovery of values and multipliers."""
