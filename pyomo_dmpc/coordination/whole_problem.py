"""The undivided problem for one choice of fixed variables, and the way to its parts and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask, distinct
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.modeling.diagnostics import check_structure
from pyomo_dmpc.modeling.problem import RowListing
from pyomo_dmpc.modeling.values.model_values import ModelValues, ValueReader
from pyomo_dmpc.nlp.program import Program, cut_programs


class WholeProblem:
    def __init__(
        self, reader: ValueReader, numbers: ModelValues, listing: RowListing | None = None
    ) -> None:
        #: For the next solve to list the model's rows with.
        self.listing = listing or RowListing()
        self.reader, self.free = reader, numbers.free
        self.expressions = expressions = reader.expressions
        self.incidence = expressions.incidence(numbers.free)
        check_structure(expressions, numbers, self.incidence)
        widths = np.diff(self.incidence.indptr)
        #: The constraints without a free variable, which no solver sees.
        self.constant_rows = np.flatnonzero(widths[: expressions.n_constraints] == 0)
        #: Whether the cost depends on any free variable.
        self.priced = bool(widths[expressions.n_constraints :].any())

        #: The variables that a solve sets.
        self.solved = distinct(self.incidence.indices)
        self.solved_variables = [expressions.variables[i] for i in self.solved.tolist()]
        copies = expressions.problem.copies
        self.copies = [copy.variable for copy in copies]
        originals = expressions.positions_of([copy.original for copy in copies])
        #: For each copy, its original if a solve sets that, or else -1.
        self.followed = np.where(np.isin(originals, self.solved), originals, -1).astype(np.intp)

    def cut(self, row_part: Indices, count: int) -> list[Program]:
        """A programme for each of ``count`` parts."""
        row_part = row_part.copy()
        row_part[self.constant_rows] = -1
        return cut_programs(self.expressions, self.free, row_part, count)

    def program_of(self, free: Mask, rows: Mask | bool = True) -> Program:
        """Of those rows, the cost terms and the constraints with a ``free`` variable."""
        varies = np.diff(self.expressions.incidence(free).indptr) > 0
        varies[self.expressions.n_constraints :] = True
        return cut_programs(self.expressions, free, np.where(rows & varies, 0, -1), 1)[0]

    def row_name(self, program: Program, row: int) -> str:
        """Of a row of that programme. Any other number stands for the cost."""
        is_row, expressions = 0 <= row < len(program.constraints), self.expressions
        return expressions.row_name(
            program.constraints[row] if is_row else expressions.n_constraints
        )

    def unchecked(self, values: Array, cost: float) -> KktReport:
        x = values[: len(self.free)].copy()
        return KktReport.unchecked(x, self.expressions.n_constraints, cost)

    def merged_report(self, programs: Sequence[Program], reports: Sequence[KktReport]) -> KktReport:
        """The reports on these programmes as one. Their measures are those of the whole already."""
        rows = self.expressions.n_constraints
        point = Point.without_multipliers(np.zeros(len(self.free)), rows)
        whole = replace(reports[0], point=point, worst_row=-1, worst_variable=-1)
        relaxed = []
        for program, report in zip(programs, reports, strict=True):
            variables = program.variables
            if len(report.point.x):
                point.x[variables], point.z[variables] = report.point.x, report.point.z
                point.y[program.constraints] = report.point.y
            else:
                point.x[variables] = np.nan
            relaxed.append(variables[report.relaxed])
            if report.worst_row >= 0:
                whole.worst_row = int(np.append(program.constraints, rows)[report.worst_row])
            if report.worst_variable >= 0:
                whole.worst_variable = int(variables[report.worst_variable])
        whole.relaxed = np.unique(np.concatenate(relaxed))
        return whole
