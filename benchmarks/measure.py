"""What the benchmarks share: interleaved timing, and Markdown tables."""

import gc
import logging
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401

import pyomo_dmpc as dmpc

logging.disable(logging.WARNING)


def seconds(work: Callable[[], Any]) -> float:
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*trials: Callable[[], float], repeats: int = 5) -> list[float]:
    """The trials take turns, so that a slow spell of the machine hits them alike."""
    samples = [[trial() for trial in trials] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def optimum(solver: Any, model: Any, **options: Any) -> Any:
    results = solver.solve(model, **options)
    pyo.assert_optimal_termination(results)
    return results


class Compiled:
    """Calling it times one cold solve of a compiled model, always from the same start."""

    def __init__(self, model: Any, solver: str, **options: Any) -> None:
        self.model, self.solver = model, pyo.SolverFactory(solver, warmstart=False, **options)
        self._start = [(v, v.value) for v in model.component_data_objects(pyo.Var)]
        self.solver.solve(model)

    def __call__(self, must_be_optimal: bool = True) -> float:
        for variable, value in self._start:
            variable.set_value(value, skip_validation=True)
        elapsed = seconds(self._solve)
        if must_be_optimal:
            pyo.assert_optimal_termination(self.results)
        return elapsed

    def _solve(self) -> None:
        self.results = self.solver.solve(self.model)


class Loop:
    """Calling it runs the closed loop, and returns the mean time of the steps after the first."""

    def __init__(self, model: Any, steps: int, **options: Any) -> None:
        self._controller, self._steps = dmpc.Controller(model, **options), steps

    def __call__(self) -> float:
        run = dmpc.simulate(self._controller, self._steps)
        self.cost = run.cost
        return float(run.step_times[1:].mean())


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def run_sections(sections: Mapping[str, Callable[[], None]], chosen: Sequence[str]) -> None:
    for name in chosen:
        if name not in sections:
            raise SystemExit(f"There is no section '{name}'. Choose from: {', '.join(sections)}.")
    for name in chosen or sections:
        sections[name]()
