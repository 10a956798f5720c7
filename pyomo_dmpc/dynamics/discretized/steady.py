"""Steady states of a discretised model.

There are two, because they answer different questions. ``SteadyTarget`` is a controller's target:
it keeps all limits, and gives up set points to do so. ``least_cost_steady_state`` is the centre of
a terminal cost: it ignores the limits, and is exact for the sampled model that it linearises.

``continuous/steady.py`` has the steady state of a model that need not be discretised.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.newton import NewtonStep, newton_root
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable, with_timeless
from pyomo_dmpc.dynamics.discretized.excerpt import HorizonExcerpt, rows_using
from pyomo_dmpc.dynamics.discretized.sample import Sample
from pyomo_dmpc.dynamics.discretized.single_shooting import ShootingProblem, Simulation
from pyomo_dmpc.modeling.record import network_rows
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import read_values
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.subsolvers.ipopt import IpoptSubsolver
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: The weight of the set points over the stage cost, which only settles the freedom left over.
_PRIORITY = 1e8
#: Ipopt sees the cost scaled so that the set points have this weight. The stage cost then has
#: 1e-4, so the two are equally far from one.
_SCALED_PRIORITY = 1e4
#: Far below the stage cost's scaled weight, so that Ipopt resolves that cost too.
_IPOPT_TOLERANCE = 1e-10
#: A set point counts as met within this share of its scale. The stage cost pulls it off by less.
_REACHED = 1e-4
#: The limit on Newton's steps. It is generous, because the start is rough and there is no fallback.
_NEWTON_STEPS = 50
#: Newton's method ends once ``|step| <= _LAST_STEP * (|z| + share * max|z| + least)``. The error
#: is then near machine precision. The last two terms serve the entries near zero.
_LAST_STEP, _SHARE_OF_LARGEST, _LEAST_SIZE = 1e-9, 1e-3, 1e-6


class SteadyTarget(HorizonExcerpt):
    """The steady state within the limits that comes closest to the set points.

    It takes the rows and the cost of one time point, with the derivatives in time at zero. In
    difference equations, the other time points take this one's values.
    """

    def __init__(self, horizon: Horizon, outputs: Sequence[Series]) -> None:
        self._point = point = _typical_point(horizon)
        super().__init__(horizon, *_steady_system(horizon, point))
        #: For each variable, the one that stands for its whole trajectory.
        self._same = self._merge_times()
        self._derivatives = np.flatnonzero(horizon.state_of[self.origin] != -1)
        self._compiled = self.compile(constraints=True, cost=True)
        variables = self._compiled.program.variables.tolist()
        self._outputs = []
        for series in outputs:
            found = self.where([series.at[point]]).tolist()
            if not found or found[0] not in variables:
                raise ValueError(
                    f"setpoints= names '{series.name}', which is fixed, or in neither the "
                    "steady-state equations nor the objective. Name a variable that is."
                )
            self._outputs.append(variables.index(found[0]))
        equations = np.flatnonzero(horizon.is_equation[self.rows])
        modelled = self.expressions.incidence(self.unknown)[equations].sum(axis=0) > 0
        #: The trajectories of the process itself, as opposed to slacks.
        self.physical = np.union1d(self.trajectory[modelled], horizon.trajectory[horizon.initial])
        self._last: Point | None = None

    def solve(self, setpoints: Array, deadline: float = math.inf) -> tuple[Array, bool]:
        """The steady state by trajectory, and whether it meets the set points.

        Once ``time.monotonic()`` passes ``deadline``, it raises ``Unsolvable``.
        """
        _require_time(deadline)
        values, instance = self._at_rest(), self._compiled
        if self._last is not None:
            values[instance.program.variables] = self._last.x
        evaluated = self.load(instance, values, bounded=True)
        scales = np.maximum(evaluated.scales[self._outputs], np.abs(setpoints))
        priority = _PRIORITY * evaluated.cost.natural
        pull = ProximalTerm(*np.zeros((2, len(evaluated.x))))
        pull.weight[self._outputs] = priority / scales**2
        pull.target[self._outputs] = setpoints
        cost_scale = priority / _SCALED_PRIORITY
        task = SubsolverTask(
            evaluated, self._last, cost_scale, _IPOPT_TOLERANCE, proximal=pull, deadline=deadline
        )
        *_, attempt = IpoptSubsolver().solve(task)
        if attempt.status is not Status.SOLVED:
            _require_time(deadline)
            self._last = None
            raise Unsolvable(f"no steady state lies within the bounds ({attempt.message})")
        self._last = attempt.point
        x = attempt.point.x
        reached = np.abs(x[self._outputs] - setpoints) <= _REACHED * scales
        if reached.all() and len(self.horizon.inputs) > len(setpoints):
            x = self._cheapest_like(x, evaluated, deadline)
        values[instance.program.variables] = x
        values[: len(self._same)] = values[self._same]
        # A trajectory may lack ``_point``, and have a variable only at the first sample's end.
        return self.snapshot(values, self._point, self.horizon.next), bool(reached.all())

    def _cheapest_like(self, x: Array, loaded: EvaluatedPoint, deadline: float) -> Array:
        """The steady state of least stage cost among those with the outputs of ``x``.

        Beside the set points' weight, a gentle term of that cost is below Ipopt's tolerance.
        """
        data = loaded.instance.data
        lower, upper = data.lower.copy(), data.upper.copy()
        lower[self._outputs] = upper[self._outputs] = x[self._outputs]
        held = replace(data, start=x, lower=lower, upper=upper)
        start = self._compiled.load(held, replace_defaults=False)
        task = SubsolverTask(start, None, start.cost.natural, _IPOPT_TOLERANCE, deadline=deadline)
        *_, attempt = IpoptSubsolver().solve(task)
        if attempt.status is Status.SOLVED:
            return attempt.point.x
        _require_time(deadline)
        return x

    def situation(self) -> bytes:
        """Equal as long as the same set points give the same steady state."""
        data = self.load(self._compiled, self._at_rest(), bounded=True).instance.data
        parts = (data.parameters, data.lower, data.upper, data.row_lower, data.row_upper)
        return np.concatenate(parts).tobytes()

    def _merge_times(self) -> Indices:
        """Make the rows use one variable of each trajectory at all times."""
        same = np.arange(len(self.read()))
        here = np.flatnonzero(self.unknown & (self.times == self._point))
        position = dict(zip(self.trajectory[here].tolist(), here.tolist(), strict=True))
        for i in np.flatnonzero(self.unknown).tolist():
            same[i] = position.setdefault(int(self.trajectory[i]), i)
        for elements in self.expressions.elements:
            elements.slots = same[elements.slots]
        return same[: len(self.unknown)]

    def _at_rest(self) -> Array:
        values = self.read()
        values[self._derivatives] = 0
        return values

    def forget(self) -> None:
        self._last = None


def _require_time(deadline: float) -> None:
    if time.monotonic() >= deadline:
        raise Unsolvable("the deadline passed before a steady state was found")


@dataclass
class SteadySample:
    """A sample near the steady ``z = (x, u)``: ``x+ = Ax + Bu``, at a cost ``z'Hz / 2``."""

    z: Array
    A: Array
    B: Array
    H: Array
    is_linear: bool


def least_cost_steady_state(horizon: Horizon) -> SteadySample | None:
    """Minimise a sample's cost subject to ``x+ = x``, from the values at the last time point.

    This is Newton's method on the optimality conditions in ``z``. None if it fails.
    """
    sample, n = Sample(horizon, cost_terms=horizon.first_terms()), len(horizon.states)
    places = sample.states + sample.inputs
    is_given = np.isin(np.arange(len(sample.unknown)), np.concatenate(places))
    compiled = sample.compile(constraints=True, cost=True, unknown=sample.unknown | is_given)
    variables = compiled.program.variables
    given = np.flatnonzero(is_given[variables])
    # An input has a variable at each point of the sample. This matrix copies z to them all.
    copy_z = np.array([np.isin(variables[given], at) for at in places], float).T
    ends = [np.flatnonzero(variables == end)[0] for end in sample.ends]
    last = [series.at[horizon.time.last()] for series in horizon.states + horizon.inputs]
    guess = np.nan_to_num(read_values(last))
    start = sample.load(compiled, sample.place(sample.read(), guess[:n], guess[n:]), bounded=False)
    problem = ShootingProblem(start, moves=given, is_dynamics=np.ones(len(sample.rows), bool))
    x, latest = start.x, None

    def step_at(z: Array) -> NewtonStep | None:
        nonlocal x, latest
        x[given] = copy_z @ z
        if (point := problem.simulate(x)) is None:
            return None
        simulation = Simulation(problem, point)
        x, effects = point.x.copy(), simulation.effects(copy_z)
        _, costates = simulation.adjoint(point.cost_gradient)
        H = effects.T @ (simulation.hessian(costates) @ effects)
        AB = effects[ends]
        gradient = simulation.gradient @ copy_z
        step = _null_space_step(H, gradient, AB - np.eye(n, len(z)), x[ends] - z[:n])
        z = z + step
        latest = SteadySample(z, AB[:, :n], AB[:, n:], (H + H.T) / 2, problem.is_linear)
        negligible = _LAST_STEP * (np.abs(z) + _SHARE_OF_LARGEST * np.abs(z).max() + _LEAST_SIZE)
        is_steady = np.all(np.abs(x[ends] - z[:n]) <= negligible[:n])
        return NewtonStep(step, bool(is_steady and np.all(np.abs(step) <= negligible)))

    return None if newton_root(step_at, guess, _NEWTON_STEPS) is None else latest


def _null_space_step(hessian: Array, gradient: Array, jacobian: Array, residual: Array) -> Array:
    """Solve an equality-constrained QP (Nocedal and Wright, section 16.2).

    It uses least squares, because the Jacobian or the reduced Hessian may lack rank.
    """
    normal = np.linalg.lstsq(jacobian, -residual)[0]
    basis = null_space(jacobian)
    reduced_gradient = (gradient + hessian @ normal) @ basis
    return normal - basis @ np.linalg.lstsq(basis.T @ hessian @ basis, reduced_gradient)[0]


def _typical_point(horizon: Horizon) -> float:
    """A point of the first sample, unless the rules in discrete time skip some rows there."""
    point = horizon.points[-1]
    if horizon.is_discrete and point == horizon.start and len(horizon.edges) > 2:
        return max(point, horizon.next, key=lambda t: int(horizon.rows_at(t).sum()))
    return point


def _steady_system(horizon: Horizon, point: float) -> tuple[Indices, Mask]:
    """The rows and the unknowns of a steady state at ``point``."""
    is_state = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])
    is_derivative = horizon.state_of != -1
    # The initial states are given to a controller, but a steady state has to find them too.
    can_move = horizon.free() | is_state
    unknown = can_move & (horizon.times == point) & ~is_derivative
    at_point, unknown = with_timeless(horizon, horizon.rows_at(point), unknown)

    # A difference equation or a neural network links several times. One step of each is taken,
    # and its variables at the other times are unknown too, until ``_merge_times`` unites them.
    neural, first_neural_step = _neural_network_rows(horizon)
    layout = horizon.layout
    is_apart = neural | layout.is_delay | horizon.is_condition
    instant = at_point & rows_using(horizon, unknown) & ~is_apart
    steps = (_difference_rows(horizon, point) & ~is_apart) | first_neural_step
    steps |= layout.is_late & (layout.latest == point)
    steps |= layout.is_memory & (layout.latest == horizon.next)
    unknown[horizon.expressions.incidence(can_move)[np.flatnonzero(steps)].indices] = True
    return np.flatnonzero(instant | steps), unknown


def _neural_network_rows(horizon: Horizon) -> tuple[Mask, Mask]:
    """The rows of learned units, and among them those of the first sample."""
    is_first: dict[int, bool] = {}
    for constraints in network_rows(horizon.model):
        # The last index of each row is the time at which its sample ends.
        end = min(index[-1] for index in constraints[0])
        is_first |= {id(row): index[-1] == end for c in constraints for index, row in c.items()}
    every, first = np.zeros((2, horizon.expressions.n_rows), bool)
    for i, row in enumerate(horizon.expressions.problem.constraints if is_first else ()):
        every[i], first[i] = id(row) in is_first, is_first.get(id(row), False)
    return every, first


def _difference_rows(horizon: Horizon, point: float) -> Mask:
    """The equations of one step of the states that have no derivative."""
    differential = horizon.trajectory[horizon.state_of[horizon.state_of >= 0]]
    discrete_states = np.setdiff1d(horizon.trajectory[horizon.initial], differential)
    is_discrete = np.isin(horizon.trajectory, discrete_states) & (horizon.state_of == -1)
    uses_discrete = rows_using(horizon, is_discrete)
    earliest, latest = horizon.row_times
    is_at_point = (earliest if horizon.forward else latest) == point
    return np.asarray(horizon.is_equation & (earliest < latest) & is_at_point & uses_discrete)
