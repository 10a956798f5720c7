"""Tell whether the inputs in the data are more than a function of the states."""

import numpy as np
from scipy.spatial import KDTree

from pyomo_dmpc.core.arrays import Array

#: A median needs no more points than this, and each costs a least-squares fit.
_MOST_POINTS = 2000
#: A local fit needs many more points than coefficients, or it would explain the exploration too.
_NEIGHBOURS_PER_COEFFICIENT = 8
#: Unless the data fills this many neighbourhoods, a fit over one of them is not local.
_FEWEST_NEIGHBOURHOODS = 4


def unexplained_share(x: Array, u: Array, basis: Array) -> Array:
    """For each input, the share of its spread that the states do not explain.

    Two fits try to explain it: one in the policy's ``basis``, and one that is linear among each
    point's nearest neighbours, which also follows a law that saturates.
    """
    unexplained = (u - basis @ np.linalg.lstsq(basis, u)[0]).std(axis=0)
    chosen = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    points, inputs = x[chosen] / x.std(axis=0), u[chosen]
    count = _NEIGHBOURS_PER_COEFFICIENT * (x.shape[1] + 1)
    if len(points) > _FEWEST_NEIGHBOURHOODS * count:
        near = KDTree(points).query(points, count)[1]
        local = np.dstack([np.ones(near.shape), points[near] - points[:, None]])
        errors = inputs[near] - local @ (np.linalg.pinv(local) @ inputs[near])
        unexplained = np.minimum(unexplained, np.median(errors.std(axis=1), axis=0))
    return np.asarray(unexplained / u.std(axis=0))
