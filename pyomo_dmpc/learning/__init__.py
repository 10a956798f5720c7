"""Experiments, and the models, estimates and feedback laws that come from their data."""
