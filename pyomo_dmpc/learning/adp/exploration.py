"""Tell whether the inputs in the data are more than a function of the states."""

import numpy as np
from scipy.spatial import KDTree

from pyomo_dmpc.core.arrays import Array

_MOST_POINTS = 2000


def exploration(x: Array, u: Array, basis: Array) -> Array:
    """For each input, the share of its spread that the states do not explain.

    Two fits try to explain it: one in the policy's ``basis``, and one that is linear among each
    point's nearest neighbours, which also follows a law that saturates.
    """
    left = (u - basis @ np.linalg.lstsq(basis, u)[0]).std(axis=0)
    chosen = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    points, inputs, count = x[chosen] / x.std(axis=0), u[chosen], 8 * (x.shape[1] + 1)
    if len(points) > 4 * count:
        near = KDTree(points).query(points, count)[1]
        local = np.dstack([np.ones(near.shape), points[near] - points[:, None]])
        errors = inputs[near] - local @ (np.linalg.pinv(local) @ inputs[near])
        left = np.minimum(left, np.median(errors.std(axis=1), axis=0))
    return np.asarray(left / u.std(axis=0))
