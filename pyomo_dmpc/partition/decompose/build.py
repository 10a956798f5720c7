"""Add the subsystem blocks to a model, and take them away again."""

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Expression, Reference, Suffix, Var, quicksum
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from scipy import sparse

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Indices, members_by
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.diagnostics import check_structure
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.modeling.record import BLOCK_NAME, SCOPE, Copy, DecompositionRecord
from pyomo_dmpc.modeling.values.model_values import ModelValues, read_model_values
from pyomo_dmpc.partition.choose import choose_split
from pyomo_dmpc.partition.decompose.block import Decomposition
from pyomo_dmpc.partition.modularity import incidence_modularity
from pyomo_dmpc.partition.options import SplitOptions
from pyomo_dmpc.partition.split import Split


class CopyData(VarData):
    """A copy has the units of its original. Pyomo would give one unit to a whole indexed Var."""

    __slots__ = ("original_units",)

    def get_units(self) -> Any:
        return self.original_units


def decompose(model: Any, options: SplitOptions) -> Any:
    """Add ``model.dmpc`` and return it. A failure leaves the model as it was."""
    block = Decomposition(concrete=True)
    record = block.private_data(SCOPE)["record"] = DecompositionRecord(expand_arcs(model))
    try:
        with PauseGC():
            expressions = record.expressions = ExpressionTable(read_problem(model))
            numbers = read_model_values(expressions)
            incidence = expressions.incidence(numbers.free)
            check_structure(expressions, numbers, incidence)
            split = record.split = choose_split(expressions, incidence, options)
            record.groups, record.time_scale = split.groups, split.time_scale
            record.modularity = split.modularity
            if split.modularity is None:
                record.modularity = incidence_modularity(
                    split, incidence, expressions.n_constraints
                )
            model.add_component(BLOCK_NAME, block)
            _SubsystemBuilder(block, record, expressions, numbers).build(split, incidence)
    except BaseException:
        restore(block)
        raise
    return block


def restore(block: Any) -> None:
    """Undo ``decompose``, also one that failed part of the way."""
    record: DecompositionRecord = block.private_data(SCOPE)["record"]
    for row, (original, rewritten) in record.rewritten.items():
        if row.expr is rewritten:
            row.set_value(original)
    model = block.parent_block()
    if model is not None:
        generated = [item for copy in record.copies for item in (copy.variable, copy.coupling)]
        for suffix in model.model().component_objects(Suffix):
            for item in generated:
                suffix.clear_value(item)
        model.del_component(block)
    # A row edited since may have kept copies from its rewritten form.
    replacer = _replacer({id(copy.variable): copy.original for copy in record.copies})
    for row, (original, _) in record.rewritten.items():
        if row.expr is not original and row.expr is not None:
            row.set_value(replacer.walk_expression(row.expr))
    record.expansion.undo()


def _replacer(replacements: dict[int, Any]) -> Any:
    # Keeping named Expressions would edit them in place, for every row that uses them.
    return ExpressionReplacementVisitor(replacements, remove_named_expressions=True)


def _names(variables: list[Any]) -> list[str]:
    """Their full names. Pyomo would work out the component's for each of its members again."""
    stems: dict[int, str] = {}
    names = []
    for variable in variables:
        component = variable.parent_component()
        if id(component) not in stems:
            stems[id(component)] = component.name
        index = "" if variable is component else index_repr(variable.index())
        names.append(stems[id(component)] + index)
    return names


class _SubsystemBuilder:
    def __init__(
        self,
        block: Any,
        record: DecompositionRecord,
        expressions: ExpressionTable,
        numbers: ModelValues,
    ) -> None:
        self.block, self.record = block, record
        self.expressions, self.numbers = expressions, numbers

    def build(self, split: Split, incidence: sparse.csr_array) -> None:
        rows, columns = incidence.nonzero()
        foreign = split.owner[columns] != split.row_part[rows]
        rows, columns = rows[foreign], columns[foreign]
        self.block.subsystem = Block(split.names)
        pairs: list[tuple[str, Any, Any]] = []
        count = len(split.names)
        owned, own_rows = members_by(split.owner, count), members_by(split.row_part, count)
        reads = members_by(split.row_part[rows], count)
        for number, name in enumerate(split.names):
            self.record.owned[name] = [
                self.expressions.variables[i] for i in owned[number].tolist()
            ]
            copied = np.unique(columns[reads[number]])
            subsystem = self.block.subsystem[name]
            copies = self._add_copies(subsystem, copied)
            self._add_rows(subsystem, own_rows[number], rows[reads[number]], copies)
            originals = [self.expressions.variables[i] for i in copied]
            pairs += [(name, copies[id(original)], original) for original in originals]
        self.block.coupling = Constraint(
            range(len(pairs)), rule=dict(enumerate(copy == original for _, copy, original in pairs))
        )
        self.record.copies = [
            Copy(*pair, self.block.coupling[number]) for number, pair in enumerate(pairs)
        ]
        self._inherit_scaling()

    def _add_copies(self, subsystem: Any, copied: Indices) -> dict[int, Any]:
        """Copies have no bounds: the originals' may change, and would then be stale here."""
        numbers, originals = self.numbers, [self.expressions.variables[i] for i in copied]
        copy = Var(_names(originals))
        copy._ComponentDataClass = CopyData
        subsystem.copy = copy
        # No solver pushes a copy off a bound that it lacks, and log or sqrt may fail there.
        lower, upper = numbers.lower[copied], numbers.upper[copied]
        margin = settings.BOUND_PUSH * np.minimum(upper - lower, 1)
        start = numbers.values[copied]
        start = start + margin * (start == lower) - margin * (start == upper)
        for variable, original, initial in zip(copy.values(), originals, start, strict=True):
            variable.original_units = original.get_units()
            variable.set_value(float(initial))
        return {id(o): variable for o, variable in zip(originals, copy.values(), strict=True)}

    def _add_rows(
        self, subsystem: Any, rows: Indices, reading: Indices, copies: dict[int, Any]
    ) -> None:
        expressions, reads_foreign = self.expressions, set(reading.tolist())
        constraints, terms, substituted = [], [], _replacer(copies).walk_expression
        for row in rows.tolist():
            if row >= expressions.n_constraints:
                term = expressions.cost_terms[row - expressions.n_constraints]
                terms.append(substituted(term) if row in reads_foreign else term)
                continue
            constraint = expressions.problem.constraints[row]
            constraints.append(constraint)
            if row in reads_foreign:
                original = constraint.expr
                constraint.set_value(substituted(original))
                self.record.rewritten[constraint] = (original, constraint.expr)
        subsystem.constraints = Reference(constraints, ctype=Constraint)
        subsystem.cost = Expression(expr=quicksum(terms))

    def _inherit_scaling(self) -> None:
        factors = self.numbers.factors
        if np.isnan(factors).all():
            return
        suffix = self.block.scaling_factor = Suffix(direction=Suffix.EXPORT)
        for copy in self.record.copies:
            factor = float(factors[self.expressions.position[id(copy.original)]])
            if not np.isnan(factor):
                suffix[copy.variable] = suffix[copy.coupling] = factor
