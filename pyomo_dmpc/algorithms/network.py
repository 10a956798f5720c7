"""The subsystems as a coordination method sees them, and the end of each iteration."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.progress import ProgressWatch
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import CostSize, Reply, Request, Subsystems

# Prices this far above the cost's own slopes can only be holding apart what cannot meet.
_INFEASIBLE_PRICE = 1e7
_INFEASIBLE_MISMATCH = 1e-3
_LARGEST_PENALTY = 1e18
UNBOUNDED_GROWTH = 1e15
#: Each check corrects what Newton's method can, so more of them would hardly help.
_MOST_FAILED_CHECKS = 3
#: In tolerances, the mismatch from which the check's corrections have a good chance.
_CORRECTABLE = 100
#: Newton steps mostly end within so many. Until then they get on, which also settles the prices.
_NEWTON_ITERATIONS = 6


@dataclass
class Iterate:
    """What every method can start from, in the user's units.

    The Lagrangian is ``f + prices'(s - E consensus)``. Each variable's prices add up to zero.
    """

    consensus: Array
    prices: Array
    penalty: float


@dataclass
class Round:
    """The subsystems' answers. Each is optimal for ``f_i + prices'(s_i)``."""

    shared: Array
    prices: Array
    penalty: float
    replies: list[Reply]

    @property
    def cost(self) -> CostSize:
        return CostSize.total([reply.cost for reply in self.replies])


class SubproblemFailure(Ending):
    """A method may catch this and ask for something easier."""

    def __init__(self, part: int, reply: Reply) -> None:
        known = (Status.INFEASIBLE, Status.UNBOUNDED, Status.EVALUATION_ERROR)
        super().__init__(reply.status if reply.status in known else Status.FAILED)
        self.failure = (part, reply)


class Network:
    """``check`` is the KKT check at a consensus, and is told whether it may correct the point."""

    def __init__(
        self,
        subsystems: Subsystems,
        layout: Layout,
        check: Callable[[Array, bool], KktReport],
        priced: bool,
        tally: Tally,
    ) -> None:
        self.layout, self.tally = layout, tally
        self._subsystems, self._check, self._priced = subsystems, check, priced
        self.iterations = 0
        #: The primal residual of the last iteration.
        self.mismatch = 0.0
        self._progress: ProgressWatch | None = None
        #: Whether the start is mere guesses, which a start-up should replace.
        self.is_guessed = False
        #: Whether it is an earlier solution, with its prices.
        self.is_warm = False
        self.failures: Counter[int] = Counter()
        #: The tolerance of an exact subproblem solve.
        self.exact = min(tally.tolerance / 1e3, 1e-8)
        self._check_below, self._failed_checks = tally.tolerance, 0
        self._next_early_check, self._sharpness = 0, 1.0

    def load(self, loads: Sequence[tuple[Any, ...]]) -> None:
        replies = list(self._call("load", dict(enumerate(loads))).values())
        shared = np.concatenate([reply.shared for reply in replies])
        self.latest = self.first = Round(shared, np.zeros(len(shared)), 0.0, replies)
        #: The scale of each shared variable, and of the cost.
        self.scale = self.measured_scale(self.first)
        self.cost_scale = self.first.cost.typical

    def measured_scale(self, answers: Round) -> Array:
        """A variable that is zero in one stream takes its scale from the others."""
        layout = self.layout
        guesses = np.concatenate([reply.scale for reply in answers.replies])
        for reply, part in zip(answers.replies, layout.slices, strict=True):
            # A reader that knows nothing of a variable leaves its scale to the owner.
            guesses[part][~layout.owned[part] & reply.unscaled] = 0
        scale, magnitude = layout.largest(guesses), layout.largest(np.abs(answers.shared))
        of_kind = np.zeros(layout.size)
        np.maximum.at(of_kind, layout.kind, magnitude)
        return np.where(magnitude < 1e-4 * scale, np.maximum(scale, of_kind[layout.kind]), scale)

    def rescale(self, answers: Round) -> bool:
        """Adopt the scales of ``answers`` if they are far from those in use, and say whether."""
        measured = self.measured_scale(answers)
        changed = bool(np.any((measured > 2 * self.scale) | (measured < self.scale / 10)))
        if changed:
            self.scale = np.maximum(measured, self.scale / 3)
        return changed

    @property
    def copy_scale(self) -> Array:
        return self.scale[self.layout.variable]

    def solve(self, target: Array, penalty: float, **settings: Any) -> Round:
        """One round: every subsystem pulls its copies towards ``target``."""
        weight = penalty / self.copy_scale**2
        move = (target + self.latest.prices / weight - self.latest.shared) / self.copy_scale
        violation = max(reply.violation for reply in self.first.replies)
        distance = float(np.abs(move).max(initial=0)) if self.iterations else violation
        settings.setdefault("distance", distance)
        parts = range(len(self.layout.slices))
        replies = list(self.ask(parts, target, weight, **settings).values())
        for i, reply in enumerate(replies):
            if reply.status is not Status.SOLVED:
                raise SubproblemFailure(i, reply)
        shared = np.concatenate([reply.shared for reply in replies])
        self.latest = Round(shared, weight * (shared - target), penalty, replies)
        return self.latest

    def ask(
        self,
        parts: Sequence[int],
        target: Array,
        weight: Array,
        **settings: Any,
    ) -> dict[int, Reply]:
        """One round with some of the subsystems. ``settings`` are fields of the Request."""
        self.tally.enforce_deadline()
        settings = {
            "cost_scale": self.cost_scale * self._sharpness,
            "tolerance": self.exact,
        } | settings
        scale, slices = self.copy_scale, self.layout.slices
        requests = {}
        for i in parts:
            own = slices[i]
            share: dict[str, Any] = {
                k: v[own] if isinstance(v, np.ndarray) else v for k, v in settings.items()
            }
            requests[i] = (Request(target[own], weight[own], scale[own], **share),)
        replies: dict[int, Reply] = self._call("solve", requests)
        self.failures += Counter({i: reply.failures for i, reply in replies.items()})
        if any(reply.status is Status.TIME_LIMIT for reply in replies.values()):
            raise Ending(Status.TIME_LIMIT)
        return replies

    def with_responses(self, answers: Round) -> Round:
        """One round: add the responses to the latest answers."""
        responses = self._call("respond", dict.fromkeys(range(len(answers.replies)), ()))
        replies = [replace(reply, response=responses[i]) for i, reply in enumerate(answers.replies)]
        return replace(answers, replies=replies)

    def update_relaxations(self) -> float:
        """One round: step the multipliers of what is relaxed, and return its largest violation."""
        everyone = dict.fromkeys(range(len(self.layout.slices)), ())
        return float(max(self._call("update", everyone).values()))

    def iterate_at(self, answers: Round) -> Iterate:
        layout = self.layout
        return Iterate(
            layout.mean(answers.shared), layout.mismatch(answers.prices), answers.penalty
        )

    def measure(self, answers: Round) -> tuple[float, float, float]:
        """The primal residual, the dual residual and the gap: a forecast of the KKT check."""
        layout, cost = self.layout, answers.cost
        mismatch = layout.mismatch(answers.shared)
        primal = np.abs(mismatch / self.copy_scale).max(initial=0)
        if not self._priced:
            return float(primal), 0.0, 0.0
        prices = answers.prices.copy()
        for reply, part in zip(answers.replies, layout.slices, strict=True):
            if reply.prices is not None:
                prices[part] = reply.prices
        allowance = cost.unit / self.scale + 1e-2 * layout.total(np.abs(prices))
        dual = (np.abs(layout.total(prices)) / allowance).max(initial=0)
        gap = abs(prices @ mismatch) / cost.resolution
        return float(primal), float(dual), float(gap)

    def finish_iteration(self, answers: Round, step: str, exact: bool = True, **more: Any) -> None:
        """Record the latest round as an iteration, and raise Ending if the run is over."""
        primal, dual, gap = self.measure(answers)
        cost = answers.cost
        self.iterations, self.mismatch = self.iterations + 1, primal
        self.tally.record(cost.value, (primal, dual), answers.penalty, step, **more)
        forecast = max(primal, dual, gap)
        self.cost_scale = min(cost.typical, 10 * cost.unit) if forecast < 1 else cost.typical
        if exact and forecast <= self._check_below:
            self._check_for_optimum(forecast)
        elif self._is_newton_step(step) and max(primal, gap) <= _CORRECTABLE * self.tally.tolerance:
            self._check_at_noise_level(dual)
        self._check_for_divergence(answers)
        if self._progress is not None and self._progress.has_stalled(forecast, primal, cost.value):
            raise Ending(Status.FAILED)
        self.tally.enforce_limits()

    def verdict(self, correct: bool = True) -> KktReport:
        """The KKT check of the undivided problem, with the copies at their means."""
        return self._check(self.layout.mean(self.latest.shared), correct)

    def latest_values(self) -> list[Array]:
        """One round: all variables of each subsystem, with the copies at their means."""
        layout = self.layout
        consensus = layout.mean(self.latest.shared)[layout.variable]
        arguments = {i: (consensus[part],) for i, part in enumerate(layout.slices)}
        return [point.x for point in self._call("solution", arguments).values()]

    def _check_for_optimum(self, forecast: float) -> None:
        verdict, tolerance = self.verdict(), self.tally.tolerance
        if verdict.error <= tolerance:
            raise Ending(Status.SOLVED, verdict)
        self._failed_checks += 1
        if self._failed_checks >= _MOST_FAILED_CHECKS:
            raise Ending(Status.INACCURATE, verdict)
        # Either the forecast was optimistic, or the subproblems were not solved well enough.
        self._check_below = max(
            forecast * np.clip(tolerance / verdict.error, 1e-2, 0.7), tolerance / 100
        )
        self.exact = max(self.exact / 3, 1e-12)
        self._sharpness = max(
            self._sharpness * np.clip(tolerance / verdict.error / 3, 1e-3, 0.3), 1e-6
        )

    def _is_newton_step(self, step: str) -> bool:
        """Or the round from which they start, which after a warm start may be all it takes."""
        return step == "newton" or (self._progress is not None and self.iterations == 1)

    def _check_at_noise_level(self, dual: float) -> None:
        """Steep curvature and degenerate bounds keep the forecast above what the check finds."""
        history = self.tally.history
        stagnant = len(history) > _NEWTON_ITERATIONS and dual > history[-2]["dual_residual"] / 10
        is_close = dual <= _CORRECTABLE * self.tally.tolerance
        if (stagnant or is_close) and len(history) >= self._next_early_check:
            self._next_early_check = len(history) + 3
            verdict = self.verdict()
            if verdict.error <= self.tally.tolerance:
                raise Ending(Status.SOLVED, verdict)

    def expect_progress(self) -> None:
        """From now on, the run ends as stalled once the interior point would do better."""
        if self._progress is None:
            self._progress = ProgressWatch(self.tally, self.is_warm)

    def _check_for_divergence(self, answers: Round) -> None:
        growth = (
            np.abs(answers.shared)
            / np.maximum(self.measured_scale(self.first), 1)[self.layout.variable]
        )
        if growth.max(initial=0) > UNBOUNDED_GROWTH:
            raise Ending(Status.UNBOUNDED)
        recent = [
            record["primal_residual"] for record in self.tally.history[-min(self.iterations, 8) :]
        ]
        stuck = len(recent) == 8 and min(recent) > max(0.9 * max(recent), _INFEASIBLE_MISMATCH)
        price = np.abs(answers.prices * self.copy_scale).max(initial=0)
        slope = max(answers.cost.typical, self.first.cost.typical)
        if stuck and price > _INFEASIBLE_PRICE * slope:
            raise Ending(Status.INFEASIBLE)
        if answers.penalty > _LARGEST_PENALTY * slope:
            raise Ending(Status.FAILED)

    def _call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        with self.tally.round():
            return self._subsystems.call(method, arguments)
