"""Total derivatives through algebraic equations, by the implicit function theorem.

If ``h(v, z) = 0`` determines ``z``, then ``df/dv = f_v - f_z inv(h_z) h_v``. Every linearisation
of the continuous-time plant is this formula, on symbols or on numbers. A discretised model is too
large for either form, so ``Equations.sensitivity`` and ``Simulation.effects`` solve with the
sparse ``ScaledLU`` of their Newton steps.
"""

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array


def total_jacobian(f: ca.SX, v: ca.SX, h: ca.SX, z: ca.SX) -> ca.SX:
    """``df/dv`` as an expression, which can be differentiated again."""
    if not (f.numel() and v.numel()):
        return ca.SX(f.numel(), v.numel())
    jacobian = ca.jacobian(f, v)
    if z.numel():
        jacobian -= ca.mtimes(ca.jacobian(f, z), ca.solve(ca.jacobian(h, z), ca.jacobian(h, v)))
    return jacobian


def total_slopes(slopes: Array, implicit: int) -> Array:
    """``df/dv`` at a point, from ``[[f_v, f_z], [h_v, h_z]]``. ``implicit`` is the size of ``z``.

    Unlike ``total_jacobian``, this chooses its pivots by their values, and builds no inverse
    in symbols.
    """
    rows, columns = (size - implicit for size in slopes.shape)
    followed = np.linalg.solve(slopes[rows:, columns:], slopes[rows:, :columns])
    return slopes[:rows, :columns] - slopes[:rows, columns:] @ followed
