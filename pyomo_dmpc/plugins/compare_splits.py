"""Compare ways to split a model."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import sparse

from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.data.documents import write_json
from pyomo_dmpc.modeling.diagnostics import check_structure
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.options import unknown_option
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.values.model_values import read_model_values
from pyomo_dmpc.partition.candidates import CandidateSplit, as_document, as_graph, candidates_of
from pyomo_dmpc.partition.split import Split

_SOLVERS = ("dmpc.ellada", "dmpc.admm", "dmpc.newton")
#: A solve is stopped at this many times the best time so far, but not within these seconds.
_PATIENCE, _LEAST_PATIENCE = 10, 10.0
#: Costs that differ by more than this share are different local optima.
_SAME_COST = 1e-3
#: Near zero, costs that differ by less than the solvers' tolerance are the same.
_ZERO_COST = 1e-6
#: Times are noisy and guesses rough, so an earlier candidate wins within these factors.
_SAME_TIME, _SAME_GUESS = 1.25, 2.0


def compare_splits(
    model: Any,
    candidates: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    measure: bool = False,
    solver: str = "dmpc.ellada",
    **options: Any,
) -> "SplitComparison":
    """Split a model in several ways, and recommend one. The model stays as it is.

    Parameters
    ----------
    candidates : dict, optional
        Label -> options of ``dmpc.decompose``. By default, every method that fits the model.
    inputs, outputs : lists, optional
        For affinity and RTAGA.
    measure : bool
        Whether to solve each split with ``solver`` and its ``options``, from the present values.
    """
    require_concrete(model)
    if solver not in _SOLVERS:
        raise unknown_option(solver, _SOLVERS, "compare_splits", "solver")
    SolverFactory(solver)._checked(options)
    if options and not measure:
        raise ValueError(f"{next(iter(options))}= is for the solver. Add measure=True.")
    shared = {k: v for k, v in (("inputs", inputs), ("outputs", outputs)) if v is not None}
    with arcs_expanded(model):
        expressions = ExpressionTable(read_problem(model))
        numbers = read_model_values(expressions)
        incidence = expressions.incidence(numbers.free)
        check_structure(expressions, numbers, incidence)
        found = candidates_of(expressions, incidence, candidates, shared)
        made = [candidate for candidate in found.values() if candidate.split is not None]
        if not made:
            raise ValueError(next(iter(found.values())).note)
        if measure:
            _measure(model, made, solver, options)
    return SplitComparison(expressions, incidence, found)


class SplitComparison:
    """What ``compare_splits`` returns.

    Attributes
    ----------
    recommended, reason : str
        A label, and why.
    options : dict
        Label -> the keywords with which ``dmpc.decompose`` makes that split.
    """

    def __init__(
        self,
        expressions: ExpressionTable,
        incidence: sparse.csr_array,
        candidates: dict[str, CandidateSplit],
    ) -> None:
        self._expressions, self._incidence, self._candidates = expressions, incidence, candidates
        self.options = {label: c.options for label, c in candidates.items() if c.split is not None}
        made = {label: candidates[label] for label in self.options}
        self.recommended, why = _recommendation(made, expressions.problem.sign)
        self.reason = f"Recommended: '{self.recommended}'. {why}"

    def to_frame(self) -> pd.DataFrame:
        """A row for each candidate.

        ``modularity`` is on the one graph of all rows and variables, ``interface`` counts the
        copies, and ``balance`` is the largest subsystem over the mean one. Measuring adds
        ``rounds``, ``seconds``, ``cost`` and ``optimal``. A ``note`` says what went wrong.
        """
        found = self._candidates
        frame = pd.DataFrame([c.figures for c in found.values()], pd.Index(found, name="split"))
        counts = frame.columns.intersection(["subsystems", "interface", "rounds"])
        frame = frame.astype(dict.fromkeys(counts, "Int64"))
        return frame.assign(note=[candidate.note for candidate in found.values()])

    def plot(self, label: str | None = None) -> Any:
        """A matplotlib Figure of a split's subsystem graph and its reordered incidence matrix."""
        from pyomo_dmpc.report.structure import split_figure

        label, split = self._chosen(label)
        rows = self._incidence[: self._expressions.n_constraints]
        return split_figure(label, as_graph(split, self._incidence), split, rows)

    def save(self, path: str | PathLike[str], label: str | None = None) -> Path:
        """Write a split as JSON, for ``dmpc.decompose``'s ``split=``."""
        return write_json(path, as_document(self._expressions, self._chosen(label)[1]))

    def _chosen(self, label: str | None) -> tuple[str, Split]:
        label = self.recommended if label is None else label
        if label not in self.options:
            raise unknown_option(label, map(str, self.options), "The comparison", "split")
        split = self._candidates[label].split
        assert split is not None
        return label, split

    def __repr__(self) -> str:
        frame = self.to_frame()
        notes = [f"{label}: {note}" for label, note in frame.pop("note").items() if note]
        return "\n".join([frame.to_string(na_rep="-"), *notes, self.reason])

    def _repr_html_(self) -> str:
        from pyomo_dmpc.report.markup import element

        return str(self.to_frame().to_html(na_rep="-")) + element("p", self.reason)


def _measure(
    model: Any, candidates: list[CandidateSplit], name: str, options: dict[str, Any]
) -> None:
    # The first solve in a process also loads libraries.
    _solve(model, candidates[0], name, options | {"max_iter": 1, "time_limit": 1})
    best = math.inf
    for candidate in sorted(candidates, key=lambda candidate: candidate.work):
        same = (c for c in candidates if "rounds" in c.figures and c.splits_like(candidate))
        if (twin := next(same, None)) is not None:
            candidate.figures, candidate.note = twin.figures, twin.note
            continue
        limit = None if best == math.inf else max(_PATIENCE * best, _LEAST_PATIENCE)
        results = _solve(model, candidate, name, {"time_limit": limit} | options)
        report, optimal = results.extra_info.dmpc, pyo.check_optimal_termination(results)
        seconds = report.timing["compile"] + report.timing["solve"]
        best = min(best, seconds) if optimal else best
        cost = results.incumbent_objective if optimal else None
        candidate.figures |= {"rounds": report.rounds, "seconds": seconds}
        candidate.figures |= {"cost": math.nan if cost is None else cost, "optimal": optimal}
        candidate.note = "" if optimal else report._message


def _solve(model: Any, candidate: CandidateSplit, name: str, options: dict[str, Any]) -> Any:
    quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    with SolverFactory(name) as solver, LoggingIntercept(None, "pyomo.dmpc"):
        new_session = solver._new_session

        def on_trial(problem: WholeProblem, *more: Any) -> Any:
            problem.expressions.trial_split = candidate.split
            return new_session(problem, *more)

        solver._new_session = on_trial
        return solver.solve(model, **options | quiet)


def _recommendation(candidates: dict[str, CandidateSplit], sign: float) -> tuple[str, str]:
    real = {k: c for k, c in candidates.items() if c.figures["subsystems"] > 1} or candidates
    solved = {label: c.figures for label, c in real.items() if c.figures.get("optimal")}
    if not solved:
        label = _first_of_the_least({label: c.work for label, c in real.items()}, _SAME_GUESS)
        if "optimal" in real[label].figures:
            return label, "This is a guess from the sizes, since no split reached an optimum."
        return label, "By the sizes, no other has much cheaper rounds. Measure to be sure."
    costs = {label: sign * figures["cost"] for label, figures in solved.items()}
    least = min(costs.values())
    best = [
        label for label in costs if costs[label] <= least + _SAME_COST * abs(least) + _ZERO_COST
    ]
    label = _first_of_the_least({label: solved[label]["seconds"] for label in best}, _SAME_TIME)
    optimum = "the optimum" if len(best) == len(costs) else "the best of several local optima"
    return label, f"It reached {optimum}, and no other did so much faster."


def _first_of_the_least(times: dict[str, float], factor: float) -> str:
    return next(label for label in times if times[label] <= factor * min(times.values()))
