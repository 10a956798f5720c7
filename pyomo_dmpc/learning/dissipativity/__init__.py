"""Dissipativity learning control."""
