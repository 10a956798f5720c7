"""Dynamic models on their grids: horizons, series over time, and the shift between samples."""
