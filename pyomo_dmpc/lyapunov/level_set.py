"""Level sets with a hole around the centre: their extent, and samples of them.

At the centre, ``V`` and its derivative are both zero, so no rate can be shown there. Every analysis
leaves out the states with ``V < floor``: the *hole*. Users know it as ``ball``, the radius of a
ball that contains it. All radii are in scaled states.
"""

from functools import cache, cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, substituted
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: By default, ``floor = HOLE_SHARE * level``. For a quadratic, that is a twentieth of the radius.
HOLE_SHARE = 0.0025
#: The samples that tell the usual size of an expression on a set. They need not find its extremes.
FEW_SAMPLES = 256
#: The samples in which extremes are sought, where each costs only a function evaluation.
MANY_SAMPLES = 4096
#: The most that the level may vary within one global solve, whose tolerances are absolute.
_SHELL_RATIO = 25
#: Where successive samples lie between the hole (0) and the outer edge (1). The worst state is
#: often on an edge, so half of them are.
_RADIAL_SHARES = (1.0, 1.0, 0.85, 0.65, 1.0, 0.45, 0.2, 0.0)
#: The fractional parts of its multiples spread evenly over the unit interval.
_GOLDEN_SECTION = 0.618034

#: If V is not quadratic, a set is measured along this many rays.
_RAYS = 2048
#: Rays can miss a bulge, so a measured ball, extent and level are multiplied by these.
_BALL_MARGIN, _EXTENT_MARGIN, _LEVEL_MARGIN = 1.05, 1.1, 0.8
#: A ray is tried at the radii ``first * growth^k``. They grow slowly, so as not to jump over the
#: first crossing of the level. A set that reaches beyond the last radius counts as unbounded.
_FIRST_RADIUS, _RADIUS_GROWTH, _LAST_RADIUS = 1e-7, 1.3, 1e6
#: So many bisections then locate the crossing to about twelve digits.
_BISECTIONS = 40
#: The number of samples from which an implicit variable gets its range.
_RANGE_SAMPLES = 512
#: Each side of that range moves out by ``margin * width + least``, so a constant has a range too.
_RANGE_MARGIN, _LEAST_MARGIN = 0.25, 1e-6


@cache
def directions(n: int, count: int, seed: int = 0) -> Array:
    """Unit vectors that are evenly spread, also in any run of consecutive ones."""
    if n == 1:
        return np.where(np.arange(count) * _GOLDEN_SECTION % 1 < 0.5, 1.0, -1.0)[:, None]
    if n == 2:
        # Successive vectors differ by the golden angle.
        angles = np.arange(count) * np.pi * (3 - np.sqrt(5))
        return np.column_stack([np.cos(angles), np.sin(angles)])
    normal = ndtri(qmc.Halton(n, seed=seed).random(count))
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))


def ball_samples(n: int, count: int, seed: int = 0) -> Array:
    """Points of the unit ball that each stand for an equal volume."""
    radii = ((np.arange(count) + 0.5) / count) ** (1 / n)
    return np.asarray(radii[:, None] * directions(n, count, seed))


def uniform_in_ball(
    random: np.random.Generator, shape: tuple[int, ...], radius: float = 1.0
) -> Array:
    """Independent random points, whose coordinates lie along the second axis."""
    points = random.standard_normal(shape)
    norms = np.linalg.norm(points, axis=1, keepdims=True)
    radii = radius * random.uniform(0, 1, norms.shape) ** (1 / shape[1])
    return np.asarray(points / norms * radii)


def quadratic_level_around(matrix: Array, radius: float) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1] * radius**2)


def level_enclosing_ball(system: System, radius: float) -> float:
    """``max V`` on ``|x| = radius``: the least level whose set contains that ball."""
    if system.frame.P is not None:
        return quadratic_level_around(system.frame.P, radius)
    return float(np.nanmax(system.value(radius * directions(system.n, MANY_SAMPLES))))


def level_inside_ball(system: System, radius: float) -> float:
    """About ``min V`` on ``|x| = radius``: the greatest level whose set fits into that ball."""
    if system.frame.P is not None:
        return float(np.linalg.eigvalsh(system.frame.P)[0] * radius**2)
    return _LEVEL_MARGIN * float(
        np.nanmin(system.value(radius * directions(system.n, MANY_SAMPLES)))
    )


class LevelSet:
    """The states with ``floor <= V <= level``, around the centre.

    If ``V`` is not quadratic, its extent comes from samples, and a certificate must check it.
    A shell takes its extent from the ``whole`` set, for which that check is made.
    """

    def __init__(
        self,
        system: System,
        level: float,
        floor: float | None = None,
        whole: "LevelSet | None" = None,
    ) -> None:
        self.system, self.level, self._whole = system, level, whole or self
        self.floor = HOLE_SHARE * level if floor is None else floor
        self._samples: dict[int, Array] = {}

    def shells(self) -> list["LevelSet"]:
        """Thinner sets that together make up this one, from the outside in."""
        count = max(1, int(np.ceil(np.log(self.level / self.floor) / np.log(_SHELL_RATIO))))
        levels = np.geomspace(self.level, self.floor, count + 1).tolist()
        return [LevelSet(self.system, upper, lower, self) for upper, lower in pairwise(levels)]

    def samples(self, count: int) -> Array:
        """Points, of which many lie on the two edges."""
        if count not in self._samples:
            rays, shares = self._rays(count), np.resize(_RADIAL_SHARES, count)
            inner, outer = (self._reach(rays, level) for level in (self.floor, self.level))
            radii = inner + shares * (outer - inner)
            self._samples[count] = self.system.complete(rays * radii[:, None])
        return self._samples[count]

    def pulled_in(self, states: Array) -> Array:
        """Each state, or the nearest one of the region on its ray."""
        inner, outer = (self._reach(states, level) for level in (self.floor, self.level))
        return np.asarray(states * np.clip(1, inner, outer)[:, None])

    @cached_property
    def ball(self) -> float:
        """The radius of a ball that contains the hole."""
        if (matrix := self.system.frame.P) is not None:
            return float(np.sqrt(self.floor / np.linalg.eigvalsh(matrix)[0]))
        return _BALL_MARGIN * float(self._reach(directions(self.system.n, _RAYS), self.floor).max())

    @cached_property
    def extent(self) -> Array:
        """Half the widths of a box around it.

        If ``V`` is not quadratic, even the ellipsoid within that box contains the set.
        """
        if (matrix := self.system.frame.P) is not None:
            return np.asarray(np.sqrt(self.level * np.diag(np.linalg.inv(matrix))))
        if self._whole is not self:
            return self._whole.extent
        rays = self._rays(_RAYS)
        edge = rays * self._reach(rays, self.level)[:, None]
        widths = np.abs(edge).max(axis=0)
        return np.asarray(_EXTENT_MARGIN * widths * np.linalg.norm(edge / widths, axis=1).max())

    @cached_property
    def implicit_range(self) -> tuple[Array, Array]:
        """A generous range of the implicit variables. A certificate checks that they stay in it."""
        if self._whole is not self:
            return self._whole.implicit_range
        if not self.system.undriven_z.numel():
            return np.zeros(0), np.zeros(0)
        values = np.nan_to_num(self.samples(_RANGE_SAMPLES)[:, self.system.n :])
        lower, upper = values.min(axis=0), values.max(axis=0)
        margin = _RANGE_MARGIN * (upper - lower) + _LEAST_MARGIN
        return lower - margin, upper + margin

    def add_point(self, program: SymbolicProgram, seed: ca.SX) -> ca.SX:
        """Add a point of the region to a programme. It starts at ``seed``."""
        system, n = self.system, self.system.n
        normalised = program.variables(-1, 1, seed[:n] / ca.DM(self.extent), n)
        lower, upper = self.implicit_range
        implicit = program.variables(lower, upper, seed[n:, 0])
        point = column([normalised * ca.DM(self.extent), implicit])
        program.zero(substituted(system.undriven_residuals, system.point, point))
        if system.frame.P is None:
            program.at_most_zero(ca.sumsqr(normalised) - 1)
        value = substituted(system.V, system.point, point)
        if self.floor == self.level:
            program.zero(value / self.level - 1)
        else:
            program.at_most_zero(column([value / self.level - 1, 1 - value / self.floor]))
        return point

    def _rays(self, count: int) -> Array:
        """Directions that are stretched like the set, so that they cover its edge evenly."""
        system = self.system
        matrix = system.frame.P
        if matrix is None:
            axes = np.eye(system.n)
            widths = self._reach(axes, self.level) + self._reach(-axes, self.level)
            return np.asarray(directions(system.n, count) * widths)
        return np.asarray(directions(system.n, count) @ np.linalg.inv(np.linalg.cholesky(matrix)))

    def _reach(self, rays: Array, level: float) -> Array:
        """How far along each ray ``V`` first gets to ``level``, in lengths of the ray."""
        value = self.system.value
        if self.system.frame.P is not None:
            return np.asarray(np.sqrt(level / value(rays)))
        lengths = np.linalg.norm(rays, axis=1)
        near, far = np.zeros(len(rays)), _FIRST_RADIUS / lengths
        while (inside := value(rays * far[:, None]) < level).any():
            if (far * lengths)[inside].max() > _LAST_RADIUS:
                raise ValueError(
                    f"The set V <= {level:g} is unbounded, so V is not positive definite, or "
                    "levels off. Correct V, or give a lower level=."
                )
            near, far = np.where(inside, far, near), np.where(inside, _RADIUS_GROWTH * far, far)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            inside = value(rays * middle[:, None]) < level
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        return near
