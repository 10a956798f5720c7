"""Symmetric indefinite systems, within one process and between several."""
