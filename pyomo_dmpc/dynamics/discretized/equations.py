"""Solve as many equations as unknowns, and differentiate the solution."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern
from pyomo_dmpc.core.newton import NewtonStep, ScaledLU, newton_root
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.dynamics.discretized.excerpt import HorizonExcerpt
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.nlp.functions import BufferedFunction, sparsity
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.subsolvers.ipopt import IpoptSubsolver
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: The limit on Newton's steps from the last solution, after which Ipopt takes over.
_NEWTON_STEPS = 12
#: Newton's method ends with a step of this relative size. The error is then about its square.
_LAST_STEP = 1e-7
#: Ipopt need not reach machine precision, because Newton's method polishes its answer.
_IPOPT_TOLERANCE = 1e-9
#: The limit on Ipopt's iterations, so that a system without a solution fails soon.
_IPOPT_ITERATIONS = 400


class Unsolvable(RuntimeError):
    """The equations have no solution near the guess."""


def with_timeless(horizon: Horizon, rows: Mask, candidates: Mask) -> tuple[Mask, Mask]:
    """Add the equations that hold at no particular time, and the variables that they determine."""
    earliest, _ = horizon.row_times
    timeless = np.flatnonzero(horizon.is_equation & np.isnan(earliest))
    used, unknown = square_system(
        horizon.expressions, timeless, horizon.free() & np.isnan(horizon.times)
    )
    rows = rows.copy()
    rows[used] = True
    return rows, candidates | unknown


class Equations(HorizonExcerpt):
    """The equations among ``rows`` that determine some of ``candidates``, and those unknowns.

    Inequalities and bounds are ignored: a controller tries to keep them, but a simulated process
    can break them. Equations that are left over, such as a control law, are ignored too.

    ``cost_terms`` are rows of the objective to include, for a caller that compiles a cost.
    """

    def __init__(
        self, horizon: Horizon, rows: Mask, candidates: Mask, cost_terms: Indices | None = None
    ) -> None:
        rows, candidates = with_timeless(horizon, rows & horizon.is_equation, candidates)
        chosen, unknown = square_system(horizon.expressions, np.flatnonzero(rows), candidates)
        #: The candidates, among the horizon's variables, that the equations leave open.
        self.undetermined = candidates & ~unknown
        if cost_terms is not None:
            chosen = np.append(chosen, cost_terms)
        super().__init__(horizon, chosen, unknown)
        self._compiled = self.compile(constraints=True, cost=False)
        self._program, self._functions = self._compiled.program, self._compiled.functions
        self._scaling: Scaling | None = None
        self._last: Array | None = None

    def solve(self, values: Array) -> Array:
        """``values`` with the unknowns solved for, starting from the last solution."""
        values, unknown = values.copy(), self._program.variables
        if len(unknown) == 0:
            return values
        if self._last is not None:
            values[unknown] = self._last
        solution = self._newton(values)
        if solution is None:
            values[unknown] = self._solve_by_ipopt(values)
            solution = self._newton(values)
        # At a singular root Newton's method fails again, and Ipopt's answer stands.
        if solution is not None:
            values[unknown] = solution
        self._last = values[unknown]
        return values

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""
        self._last = self._scaling = None

    def scales(self, values: Array) -> Array:
        """The size of each unknown, by trajectory; NaN for the others."""
        scales = np.full(self.horizon.trajectory.max() + 1, np.nan)
        evaluated = self.load(self._compiled, values, bounded=False)
        scales[self.trajectory[self._program.variables]] = evaluated.scales
        return scales

    def sensitivity(self, causes: Sequence[Indices]) -> Callable[[Array, Indices], Array]:
        """A function that gives d(values[effects]) / d(causes) at a solution.

        A cause is one quantity, given by all its positions in ``values``. For example, a Param
        with a value at three time points is ``[4, 7, 9]``, and gives one column of the result.
        """
        program, count = self._program, len(causes)
        positions = np.concatenate([np.zeros(0, np.intp), *causes])
        columns = np.repeat(np.arange(count), [len(cause) for cause in causes])
        shape = (len(self.read()), count)
        direct = sparse.csr_array((np.ones(len(columns)), (positions, columns)), shape=shape)
        x, p = ca.MX.sym("x", len(program.variables)), ca.MX.sym("p", len(program.parameters))
        change = ca.MX.sym("change", count)
        moved_parameters, their_causes = direct[program.parameters].nonzero()
        pattern = Pattern(moved_parameters, their_causes, (p.numel(), count))
        moved = p + ca.mtimes(ca.DM(sparsity(pattern), 1), change)
        jacobian = ca.densify(ca.jacobian(self._functions.values.function(x, moved), change))
        partial = BufferedFunction(ca.Function("partial", [x, p, change], [jacobian]))

        def differentiate(values: Array, effects: Indices) -> Array:
            total: Array = direct[effects].toarray()
            if len(program.variables):
                x, p = values[program.variables], values[program.parameters]
                if (factors := self._factors(x, p)) is None:
                    raise Unsolvable("the equations are singular there")
                # The last row is that of the cost.
                residual_changes = partial(x, p, 0)[0].reshape(count, -1).T[:-1]
                solved = np.zeros(shape)
                solved[program.variables] = -factors.solve(residual_changes)
                total += solved[effects]
            return total

        return differentiate

    def _factors(self, x: Array, p: Array) -> ScaledLU | None:
        """The LU factors of the Jacobian in the unknowns, or None if it is singular."""
        assert self._scaling is not None
        pattern, entries = self._functions.jacobian_pattern, self._functions.jacobian(x, p)[0]
        jacobian = sparse.csc_array((entries, pattern.rows, pattern.starts), (len(x), len(x)))
        try:
            return ScaledLU(jacobian, self._scaling.rows)
        except RuntimeError:
            return None

    def _newton(self, values: Array) -> Array | None:
        """None also before the first solution, which is what gives the scales."""
        if self._scaling is None:
            return None
        p, scales = values[self._program.parameters], self._scaling.variables

        def step_at(x: Array) -> NewtonStep | None:
            if (factors := self._factors(x, p)) is None:
                return None
            direction = -factors.solve(self._functions.values(x, p)[0][:-1])
            negligible = _LAST_STEP * (scales + np.abs(x + direction))
            return NewtonStep(direction, bool(np.all(np.abs(direction) <= negligible)))

        return newton_root(step_at, values[self._program.variables], _NEWTON_STEPS)

    def _solve_by_ipopt(self, values: Array) -> Array:
        """The bounds guide a rough guess to the physical root, but the root may lie beyond them."""
        for bounded in (True, False):
            guess = self.load(self._compiled, values, bounded, warm=self._last is not None)
            evaluated = simulated_start(guess, held=np.zeros(len(guess.x), bool))
            task = SubsolverTask(
                evaluated,
                earlier=None,
                cost_scale=1.0,
                tolerance=_IPOPT_TOLERANCE,
                guess=guess,
                max_iter=_IPOPT_ITERATIONS,
            )
            *_, attempt = IpoptSubsolver().solve(task)
            evaluated = guess.instance.at(attempt.point.x)
            if attempt.status is Status.SOLVED:
                self._scaling = evaluated.scaling(by_user=False)
                return evaluated.x
        _, worst = evaluated.worst_violation
        # That may be the cost's row, which follows the equations and has no constraint to name.
        row = self._program.constraints[min(worst, len(evaluated.x) - 1)]
        detail = self._compiled.functions.with_errors(attempt.message)
        raise Unsolvable(f"'{self.expressions.row_name(row)}' cannot be met ({detail})")
