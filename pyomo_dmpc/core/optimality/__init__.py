"""The one check that decides whether a point is called optimal."""
