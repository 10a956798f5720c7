"""The methods in which each subsystem takes the others' variables as data."""
