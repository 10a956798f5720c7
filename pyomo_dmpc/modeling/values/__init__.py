"""The numbers of a model that may change between solves: values, bounds and scaling factors."""
