"""The primal-dual interior-point method with a filter line search.

Source: A. Wächter and L. T. Biegler, *On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming*, Mathematical Programming 106, 2006.
Equation and section numbers in this folder are that paper's.
"""
