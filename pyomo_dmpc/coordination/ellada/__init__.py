"""ELLADA, the two-layer augmented Lagrangian method of Tang's thesis."""
