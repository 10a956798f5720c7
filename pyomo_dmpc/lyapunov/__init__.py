"""Control-Lyapunov functions: certificates, design and flexibility.

Equation numbers refer to Tang's thesis: W. Tang, *Methods of Distributed and Nonlinear Process
Control: Structuredness, Optimality and Intelligence*, University of Minnesota, 2020.
"""
