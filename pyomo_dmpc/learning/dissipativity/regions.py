"""Convex sets around the runs' dual dissipativity parameters, and their dual cones.

The equation numbers are those of W. Tang, PhD thesis, University of Minnesota, 2020.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.extras import optional

#: The samples have trace one, so an entry that spreads less than this is constant but for rounding.
_LEAST_SPREAD = 1e-14
#: The angles that are scanned, under half a degree apart. The count is odd, so that the symmetric
#: density is among them.
_ANGLES = 201


@cache
def basis(size: int) -> Array:
    """An orthonormal basis of the symmetric matrices, along the first axis."""
    rows, columns = np.triu_indices(size)
    matrices, each = np.zeros((len(rows), size, size)), np.arange(len(rows))
    entries = np.where(rows == columns, 1, np.sqrt(0.5))
    matrices[each, rows, columns] = matrices[each, columns, rows] = entries
    return matrices


@dataclass
class DualDissipativitySet:
    """The points ``center + axes @ s``.

    An ellipsoid has ``|s|_2 <= 1``. A polyhedron has ``s >= 0`` and ``sum(s) <= 1``.
    """

    center: Array
    axes: Array
    is_ellipsoid: bool

    def lowest(self, supply: Array) -> float:
        """The least ``supply'gamma`` over the set. In the dual cone it is not negative."""
        slopes = supply @ self.axes
        fall = np.linalg.norm(slopes) if self.is_ellipsoid else -slopes.min(initial=0)
        return float(supply @ self.center - fall)


def ellipsoid(
    samples: Array, components: int, confidence: float, seed: int
) -> DualDissipativitySet:
    """Equations (14.31) to (14.39), on samples of trace one."""
    mean, spread = samples.mean(axis=0), samples.std(axis=0, ddof=1)
    spread = np.where(spread > _LEAST_SPREAD, spread, np.inf)
    whitened = (samples - mean) / spread
    pca = optional("sklearn.decomposition", "learn_pid", "learn").PCA(components, svd_solver="full")
    scores, sizes = pca.fit_transform(whitened), np.sqrt(pca.explained_variance_)
    radius = np.quantile(np.linalg.norm(scores / sizes, axis=1), confidence)
    axes = np.where(np.isinf(spread), 0, spread)[:, None] * pca.components_.T * sizes
    return DualDissipativitySet(mean, radius * axes, is_ellipsoid=True)


def polyhedron(
    samples: Array, components: int, confidence: float, seed: int
) -> DualDissipativitySet:
    """Equations (13.30) to (13.40)."""
    ica = optional("sklearn.decomposition", "learn_pid", "learn").FastICA(
        components, whiten="unit-variance", fun="cube", random_state=seed
    )
    with warnings.catch_warnings():
        # Any rotation gives a set that holds the asked share of the samples.
        warnings.filterwarnings("ignore", "FastICA did not converge")
        sources = ica.fit_transform(samples)
    peaks, above, below = bi_exponential(sources)
    distances = np.maximum((sources - peaks) / above, (peaks - sources) / below).sum(axis=1)
    axes = np.hstack([ica.mixing_ * above, -ica.mixing_ * below])
    center, radius = ica.mean_ + ica.mixing_ @ peaks, np.quantile(distances, confidence)
    return DualDissipativitySet(center, radius * axes, is_ellipsoid=False)


def bi_exponential(sources: Array) -> tuple[Array, Array, Array]:
    """For each column, the peak and the two tails' scales of the likeliest such density.

    With mean 0 and variance 1, one angle is left. Its likelihood has kinks, so it is scanned.
    """
    # At the two ends, one tail would have no width.
    angles = np.linspace(-np.pi / 4, np.pi / 4, _ANGLES + 2)[1:-1]
    peaks = np.sqrt(2) * np.sin(angles)
    above, below = np.sin(np.pi / 4 - angles), np.sin(np.pi / 4 + angles)
    best = []
    for column in sources.T:
        offsets = column[:, None] - peaks
        mean_exponent = np.maximum(offsets / above, -offsets / below).mean(axis=0)
        negative_log_likelihood = mean_exponent + np.log(np.cos(angles))
        best.append(np.argmin(negative_log_likelihood))
    return peaks[best], above[best], below[best]


REGIONS = {"pca": ellipsoid, "ica": polyhedron}
