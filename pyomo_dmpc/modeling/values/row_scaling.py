"""Ipopt's gradient-based factors for rows, in the user's scaled variables, as Suffix entries."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.core import Constraint, Suffix
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import identify_variables

_NAME = "scaling_factor"


@contextmanager
def steep_rows_scaled(
    model: Any,
    max_gradient: float,
    min_factor: float,
    use_variable_factors: bool,
    keep_row_factors: bool,
) -> Iterator[None]:
    """For the duration, give rows the factor ``min(1, max_gradient / |gradient|_inf)``.

    Source: Wächter and Biegler (2006), section 3.8. The gradient is taken at the model's values.
    A row that has none there keeps a factor of 1.
    """
    finder = SuffixFinder(_NAME)
    factors = []
    for row in model.component_data_objects(Constraint, active=True):
        is_scaled = finder.find(row) is not None
        if is_scaled and keep_row_factors:
            continue
        steepest = max(
            (
                abs(slope / ((use_variable_factors and finder.find(variable)) or 1))
                for variable, slope in _slopes(row)
            ),
            default=0,
        )
        if steepest > max_gradient:
            factors.append((row, max(min_factor, max_gradient / steepest)))
        elif is_scaled:
            factors.append((row, 1.0))
    with ExitStack() as undo:
        for row, factor in factors:
            _set_factor(row, factor, undo)
        yield


def _slopes(row: Any) -> list[tuple[Any, float]]:
    body = row.body
    variables = list(identify_variables(body, include_fixed=False))
    with ExitStack() as undo:
        # The executable starts a variable that has no value at zero.
        for variable in variables:
            if variable.value is None:
                variable.set_value(0, skip_validation=True)
                undo.callback(variable.set_value, None)
        try:
            slopes = reverse_ad(body)
        except (ArithmeticError, ValueError, TypeError, DifferentiationException):
            return []
    return [(variable, slopes.get(variable, 0)) for variable in variables]


def _set_factor(row: Any, factor: float, undo: ExitStack) -> None:
    block = row.parent_block()
    if block.component(_NAME) is None:
        block.add_component(_NAME, Suffix(direction=Suffix.EXPORT))
        undo.callback(block.del_component, _NAME)
    suffix = block.component(_NAME)
    if row in suffix:
        undo.callback(suffix.set_value, row, suffix[row])
    else:
        undo.callback(suffix.clear_value, row)
    suffix[row] = factor
