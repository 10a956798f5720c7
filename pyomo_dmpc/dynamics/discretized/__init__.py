"""A model as it was discretised: one sample of it, its steady states and its terminal cost."""
