"""A primal-dual interior-point method whose linear algebra stays in the subsystems.

The iterates are those of the undivided barrier problem. The line search is a filter on the
barrier cost and the violation, and the barrier falls whenever its problem is roughly solved.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from pyomo_dmpc.algorithms.groups import Groups
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.schur import schur_preconditioner, solve_interface
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.exchange.interior import Direction, Merit, Standing
from pyomo_dmpc.exchange.messages import Array, CostSize, Reply, Status
from pyomo_dmpc.exchange.optimality import Verdict, judge

COLD_BARRIER, WARM_BARRIER = 1e-3, 1e-7
_PATIENCE = 20
_OUTGROWN = 30
#: The pull on the copies over the cost's largest curvature, for the fewest GMRES products.
_PULL = 0.3
#: The share of the interface residual that an early step may leave.
_FORCING = 0.03
#: Forming S costs a back-solve for each copy of a subsystem, so GMRES gets about as many.
_MOST_PRODUCTS = 60
_SHORTEST_STEP = 1e-5
_MOST_STALLS = 3
_DIVERGED = 1e20
#: A real-time step that leaves a smaller error is not followed by another.
_TRACKED = 1e-3


class GivenUp(Exception):
    """Its text says why."""


@dataclass
class Tuning:
    """What one solve of a problem learns for the next."""

    cost_scale: float
    #: The pull on the copies, relative to ``cost_scale``.
    penalty: float
    forms_schur: bool


class InteriorPoint:
    def __init__(
        self,
        groups: Groups,
        layout: Layout,
        bounds: tuple[Array, Array],
        priced: bool,
        tally: Tally,
    ) -> None:
        self._groups, self._layout, self._tally = groups, layout, tally
        self._bounds, self._priced = bounds, priced
        self._shift = self._last_shift = 0.0
        #: Pairs of violation and barrier cost that a new point must improve on.
        self._filter: list[tuple[float, float]] = []

    def solve(self, replies: Sequence[Reply], earlier: Tuning | None) -> None:
        """Iterate from the loaded start until Ending or GivenUp is raised."""
        tally, cost = self._tally, CostSize.total([reply.cost for reply in replies])
        widest = max(own.stop - own.start for own in self._layout.slices)
        few = widest <= _MOST_PRODUCTS / 2
        self._first_penalty = _PULL * max(cost.stiffest / cost.typical, 1)
        self.tuning = Tuning(
            cost.typical, self._first_penalty, earlier.forms_schur if earlier else few
        )
        self._mu = COLD_BARRIER if earlier is None else WARM_BARRIER
        self._begin(replies, warm=earlier is not None)
        self._goal, self._failed_checks, stalls = tally.tolerance / 10, 0, 0
        errors: list[float] = []
        while True:
            errors.append(self._error(0))
            if not np.isfinite(errors[-1]):
                raise GivenUp("the model cannot be evaluated at its point")
            if not abs(self._merit.cost) < _DIVERGED:
                raise GivenUp("its cost diverges")
            self._check(at_noise_level=len(errors) > 1 and errors[-1] > errors[-2] / 2)
            tally.enforce_limits()
            if len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 2:
                raise GivenUp(f"it made no progress in {_PATIENCE} iterations")
            least = self._goal / 10
            while self._error(self._mu) <= 100 * self._mu and self._mu > least:
                self._mu, self._filter = max(min(self._mu / 5, self._mu**1.5), least), []
            direction = self._direction(min(_FORCING, errors[-1] ** 0.5), least)
            length = self._search(direction)
            if length is None:
                # A large shift turns the step into the shortest one that meets the linearised rows.
                stalls, self._filter, self._shift = stalls + 1, [], max(1e3 * self._last_shift, 1)
                self.tuning.forms_schur = True
                if stalls > _MOST_STALLS:
                    raise GivenUp("its line search stalled")
                continue
            self._adopt(self._groups.all("accept", length, direction.dual_length, self._mu))
            self._record(length)
            if max(standing.largest for standing in self._standings) > _OUTGROWN:
                self._begin(self._groups.all("pause"), warm=True)

    def _begin(self, replies: Sequence[Reply], warm: bool) -> None:
        layout = self._layout
        scale = layout.largest(np.concatenate([reply.scale for reply in replies]))[layout.variable]
        self._adopt(self._groups.all("begin", scale, self.tuning.cost_scale, self._mu, warm))
        self._filter = []
        self._first_violation = max(self._merit.violation, 1)

    def _check(self, at_noise_level: bool) -> None:
        """Raise Ending if the point is optimal, and otherwise aim lower."""
        tolerance = self._tally.tolerance
        settled = (
            at_noise_level and self._mu <= self._goal / 10 and self._error(0) <= 10 * tolerance
        )
        if self._error(0) > self._goal and not settled:
            return
        verdict = self.verdict()
        if verdict.error <= tolerance:
            raise Ending(Status.SOLVED, verdict)
        self._goal *= verdict.sharpening(tolerance)
        self._failed_checks += 1
        if self._failed_checks > 4:
            raise GivenUp("its points do not pass the KKT check")

    def track(self, standings: Sequence[Standing], tuning: Tuning, steps: int) -> None:
        """Real-time iteration: whole steps at a fixed barrier, with no line search or check."""
        self.tuning, self._mu = tuning, WARM_BARRIER
        self._first_penalty = tuning.penalty
        self._adopt(standings)
        for _ in range(steps):
            self._direction(3 * _FORCING, 0.0)
            self._adopt(self._groups.all("project", self._mu))
            if not np.isfinite(self._error(0)):
                raise GivenUp("the model cannot be evaluated after a whole step")
            self._record(1.0)
            if self._error(0) <= _TRACKED:
                return

    @property
    def cost(self) -> float:
        return self._merit.cost * self.tuning.cost_scale

    def verdict(self) -> Verdict:
        parts = [part for group in self._groups.all("check", self._priced) for part in group]
        return judge(parts, self._layout.held, self._bounds, self._tally.tolerance)

    def _adopt(self, standings: Sequence[Standing]) -> None:
        self._standings, self._merit = standings, _total([s.merit for s in standings])
        gradient = np.concatenate([standing.gradient for standing in standings])
        self._gradient = self._layout.mean(gradient)[self._layout.variable]
        shared = np.abs(self._layout.total(gradient)).max(initial=0)
        self._primal = float(np.max([standing.primal for standing in standings]))
        self._dual = float(np.max([shared, *(standing.dual for standing in standings)]))

    def _error(self, mu: float) -> float:
        products = [max(s.greatest_product - mu, mu - s.least_product) for s in self._standings]
        return float(np.max([self._primal, self._dual, *products]))

    def _record(self, length: float) -> None:
        scale, residuals = self.tuning.cost_scale, (self._primal, self._dual)
        more = {"barrier": self._mu * scale, "length": length}
        self._tally.record(self.cost, residuals, self.tuning.penalty * scale, "interior", **more)

    def _direction(self, forcing: float, floor: float) -> Direction:
        """The Newton step, with the Hessian shifted until it leads to a minimum."""
        shift, self._shift = self._shift, 0.0
        for attempt in range(30):
            direction = self._step_at(shift, forcing, floor)
            if direction is not None and direction.curvature >= -1e-10 * direction.size**2:
                self._last_shift = shift or self._last_shift
                return direction
            if attempt == 0 and self.tuning.forms_schur:
                # A subsystem alone may be nonconvex where the plant is not.
                self.tuning.penalty = min(30 * self.tuning.penalty, 1e3 * self._first_penalty)
            else:
                shift = 10 * shift or max(self._last_shift / 3, 1e-5)
            self.tuning.forms_schur = True
        raise GivenUp("no shift gives its Hessian the right inertia")

    def _step_at(self, shift: float, forcing: float, floor: float) -> Direction | None:
        groups, layout, tuning = self._groups, self._layout, self.tuning
        parts = groups.all("factorise", self._gradient, self._mu, shift, tuning.penalty)
        if any(part is None for part in parts):
            return None
        right = np.concatenate(parts)
        # A mismatch spoils the rows by its size, and the gradient by the penalty times that.
        wanted = max(forcing * float(np.linalg.norm(right)), floor / max(tuning.penalty, 1))
        if not tuning.forms_schur:
            w, left = solve_interface(layout, groups.respond, right, wanted, _MOST_PRODUCTS)
            tuning.forms_schur = not left <= wanted
        if tuning.forms_schur:
            try:
                responses = [block for blocks in groups.all("responses") for block in blocks]
                schur = schur_preconditioner(layout, responses)
            except np.linalg.LinAlgError:
                return None
            w, _ = solve_interface(layout, groups.respond, right, 1e-6 * wanted, 6, schur)
        agreed = layout.mean(w)[layout.variable]
        directions = np.array([astuple(d) for d in groups.all("complete", 2 * agreed - w, agreed)])
        lengths, sums = directions[:, :2].min(axis=0), directions[:, 2:4].sum(axis=0)
        return Direction(*lengths.tolist(), *sums.tolist(), *directions[:, 4:].max(axis=0).tolist())

    def _search(self, direction: Direction) -> float | None:
        """The step length that the filter accepts, if there is one."""
        mu, violation = self._mu, self._merit.violation
        value = self._merit.cost - mu * self._merit.logs
        length, rounding = direction.primal_length, 1e-12 * (1 + abs(value))
        while length > _SHORTEST_STEP * direction.primal_length:
            merit = _total(self._groups.all("trial", length))
            new = (merit.violation, merit.cost - mu * merit.logs - rounding)
            admissible = np.isfinite(new).all() and new[0] < 1e4 * self._first_violation
            if admissible and all(new[0] < old[0] or new[1] < old[1] for old in self._filter):
                descends = (
                    direction.slope < 0 and length * (-direction.slope) ** 2.3 > violation**1.1
                )
                if descends and violation < 1e-4 * self._first_violation:
                    if new[1] <= value + 1e-8 * length * direction.slope:
                        return length
                elif new[0] <= (1 - 1e-5) * violation or new[1] <= value - 1e-8 * violation:
                    self._filter.append(((1 - 1e-5) * violation, value - 1e-8 * violation))
                    return length
            # So small a step is lost in the rounding of both measures.
            if admissible and direction.size < 1e-7:
                return length
            length /= 2
        return None


def _total(merits: Sequence[Merit]) -> Merit:
    return Merit(*np.sum([astuple(merit) for merit in merits], axis=0).tolist())
