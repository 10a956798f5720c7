"""Compiled nonlinear programmes: derivatives, scaling, KKT systems and subsolvers."""
