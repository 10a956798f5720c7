"""Which variables are a model's inputs, for the methods that treat those apart from the rest."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Mask
from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import as_list
from pyomo_dmpc.modeling.time.series import members_of
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.simulated_start import likely_decisions


def declared_inputs(expressions: ExpressionTable, given: Any) -> Mask:
    """Those of the option ``inputs``, or else of ``hold_input``."""
    model = expressions.problem.model
    keys = [variable for variable, _ in held_inputs(model)] if given is None else as_list(given)
    chosen = np.zeros(len(expressions.variables), bool)
    for member in (member for key in keys for member in members_of(model, key)):
        if member.is_variable_type() and id(member) in expressions.position:
            chosen[expressions.position[id(member)]] = True
    return chosen


def likely_inputs(numbers: ModelValues, whole: CompiledNlp) -> Mask:
    instance = whole.load(whole.program.data(numbers)).instance
    chosen = np.zeros(len(numbers.free), bool)
    chosen[whole.program.variables[likely_decisions(instance)]] = True
    return chosen


def input_names(given: Any) -> list[str] | None:
    """The option ``inputs`` in a form that can be compared."""
    return None if given is None else [str(key) for key in as_list(given)]
