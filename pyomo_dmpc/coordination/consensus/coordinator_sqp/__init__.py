"""Newton steps of the coordinator, which accelerate the consensus methods."""
