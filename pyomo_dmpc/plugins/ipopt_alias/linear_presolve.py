"""The model that ``ipopt_v2`` gives to Ipopt: what the linear presolve of Pyomo's writer leaves.

The writer averages the starts of aliased variables. Published initialisation routines converge
from that start and not from every other, so the writer itself makes the reduction here.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError
from pyomo.core import Any as AnyIndex
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.nl_writer import NLWriter

_NO_MULTIPLIERS = "Presolve removed some rows. Pass writer_config={'linear_presolve': False}."


class WriterReduction:
    """Each eliminated variable is a constant, or ``a x + b`` in a variable that stays."""

    def __init__(self, model: Any, written: Any, start: list[tuple[Any, float]]) -> None:
        self._model, self._written, self._start = model, written, start
        self._definitions = [
            (variable, generate_standard_repn(definition))
            for variable, definition in written.eliminated_vars
        ]

    @contextmanager
    def applied(self) -> Iterator[Any]:
        """A model in the user's remaining variables, which take over bounds and starts."""
        with ExitStack() as undo:
            for variable, definition in self._definitions:
                if len(definition.linear_vars) == 1:
                    _pass_bounds(variable, definition, undo)
            for variable, value in self._start:
                undo.callback(variable.set_value, variable.value, skip_validation=True)
                variable.set_value(value, skip_validation=True)
            yield self._reduced_model()

    def _reduced_model(self) -> Any:
        written, reduced = self._written, ConcreteModel(name=self._model.name)
        substitutes = {id(v): definition.to_expression() for v, definition in self._definitions}
        reduced.rows = Constraint(AnyIndex)
        pairs = [(variable, variable) for variable in written.variables]
        for row in written.constraints:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            body = replace_expressions(body, substitutes)
            name = row.name if row.name not in reduced.rows else f"{row.name} {len(pairs)}"
            reduced.rows[name] = (body, upper) if row.equality else (lower, body, upper)
            pairs.append((row, reduced.rows[name]))
        for cost in written.objectives:
            expression = replace_expressions(cost.expr, substitutes)
            reduced.cost = Objective(expr=expression, sense=cost.sense)
            pairs.append((cost, reduced.cost))
        reduced.scaling_factor = Suffix(direction=Suffix.EXPORT)
        finder = SuffixFinder("scaling_factor", context=self._model)
        for original, component in pairs:
            if (factor := finder.find(original)) is not None:
                reduced.scaling_factor[component] = factor
        return reduced

    def recover(self, loader: Any) -> Any:
        """The user's solution, from that of the reduced model."""
        values = ComponentMap(loader.get_vars().items())
        for variable, definition in self._definitions:
            terms = zip(definition.linear_coefs, definition.linear_vars, strict=True)
            values[variable] = definition.constant + sum(
                slope * values.get(x, x.value) for slope, x in terms
            )
        return _PrimalLoader(self._model, values)


def find_reduction(model: Any, writer_config: Any) -> WriterReduction | None:
    """None if nothing is eliminated, or if the model asks for multipliers, which would be lost."""
    suffixes = model.component_objects(Suffix, active=True)
    if not writer_config.linear_presolve or any(suffix.import_enabled() for suffix in suffixes):
        return None
    text = io.StringIO()
    try:
        written = NLWriter().write(model, text, config=writer_config)
    except (InfeasibleConstraintException, ValueError):
        # The solve of the whole model says what is wrong with it.
        return None
    is_reduced = written.eliminated_vars and len(written.objectives) <= 1
    return WriterReduction(model, written, _start(text.getvalue(), written)) if is_reduced else None


def _start(text: str, written: Any) -> list[tuple[Any, float]]:
    """The writer gives its start only in the file: ``x<count>``, then lines of index and value."""
    segment = re.search(r"^x\d+.*\n((?:\d.*\n)*)", text, re.MULTILINE)
    start = []
    for line in segment[1].splitlines() if segment else []:
        index, value = line.split()[:2]
        factor = written.scaling.variables[int(index)] if written.scaling else 1
        start.append((written.variables[int(index)], float(value) / factor))
    return start


def _pass_bounds(variable: Any, definition: Any, undo: ExitStack) -> None:
    (kept,), (slope,) = definition.linear_vars, definition.linear_coefs
    ends = [None if end is None else (end - definition.constant) / slope for end in variable.bounds]
    lower, upper = ends if slope > 0 else reversed(ends)
    # Only `_lb` and `_ub` hold the bounds as they were stated: without the domain's, and as Params.
    if lower is not None and (kept.lb is None or lower > kept.lb):
        undo.callback(kept.setlb, kept._lb)
        kept.setlb(lower)
    if upper is not None and (kept.ub is None or upper < kept.ub):
        undo.callback(kept.setub, kept._ub)
        kept.setub(upper)


class _PrimalLoader(SolutionLoader):
    def __init__(self, model: Any, values: Any) -> None:
        self._pyomo_model, self._values = model, values

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        variables = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((variable, self._values[variable]) for variable in variables)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        raise NoDualsError(_NO_MULTIPLIERS)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        raise NoReducedCostsError(_NO_MULTIPLIERS)
