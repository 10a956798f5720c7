"""Compile a programme: map each shape's kernel over its elements, and add up the results."""

import threading
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Pattern
from pyomo_dmpc.nlp.interrupt import raise_pending_interrupt
from pyomo_dmpc.nlp.kernels import Kernel, kernel
from pyomo_dmpc.nlp.program import Program, ShapeGroup

#: From this many elements, operations on whole vectors beat a call for each element.
_LONG = 16
#: A longer kernel takes more time to unroll into such operations than they save.
_MOST_INSTRUCTIONS = 2000


class BufferedFunction:
    """Calls a CasADi function on fixed arrays, which avoids converting its arguments."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self._inputs):
            self.buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self.buffer.set_res(i, array.data)

    def __call__(self, *inputs: Any) -> list[Array]:
        for array, given in zip(self._inputs, inputs, strict=True):
            array[:] = given
        self._run()
        raise_pending_interrupt()
        return [array.copy() for array in self._outputs]


def sparsity(pattern: Pattern) -> ca.Sparsity:
    return ca.Sparsity(*pattern.shape, pattern.starts.tolist(), pattern.rows.tolist())


def gather(vector: ca.MX, positions: Indices) -> ca.MX:
    return ca.vec(vector.nz[positions.ravel().tolist()]) if positions.size else ca.MX(0, 1)


class CompiledFunctions:
    """``values(x, p)``, ``jacobian(x, p)`` and ``hessian(x, p, y)`` of ``[c(x); f(x)]``.

    Matrices come as their nonzeros. The Hessian is that of ``y'[c; f]``: its upper
    triangle, with the whole diagonal.
    """

    def __init__(self, program: Program) -> None:
        self.n, self.m = n, m = len(program.variables), len(program.constraints)
        x, p = ca.MX.sym("x", n), ca.MX.sym("p", len(program.parameters))
        y = ca.MX.sym("y", m + 1)
        self.n_parameters = p.numel()
        self._kernels = [kernel(group.shape, group.free) for group in program.groups]
        self.externals = list({call.external: None for k in self._kernels for call in k.callbacks})
        numbers = ca.vertcat(x, p)
        values, slopes, curvatures = _Sum(), _Sum(), _Sum()
        is_linear = np.ones(m + 1, bool)
        #: The variables that enter any term nonlinearly, and those in which a row's slope
        #: depends on themselves.
        self.curved, self.self_curved = np.zeros((2, n), bool)
        for group, unit in zip(program.groups, self._kernels, strict=True):
            slots = (
                [gather(numbers, column) for column in group.slots.T]
                if _is_long(group, unit)
                else None
            )
            apply = partial(_applied, slots, numbers, group)
            rows, sign = group.rows[:, None], np.where(group.rows == m, program.sign, 1)[:, None]
            values.add(apply(unit.value), rows, 0, sign)
            if len(unit.gradient_slots):
                slopes.add(apply(unit.gradient), rows, group.slots[:, unit.gradient_slots], sign)
            is_linear[group.rows] &= unit.is_linear or not any(group.free)
            one, other = unit.hessian_slots
            self.curved[group.slots[:, np.append(one, other)]] = True
            self.self_curved[group.slots[group.rows < m][:, one[one == other]]] = True
            if len(one):
                first, second = group.slots[:, one], group.slots[:, other]
                # Two slots may hold one variable; then both off-diagonal entries count.
                weight = sign * (1 + ((first == second) & (one != other)))
                result = apply(unit.hessian, gather(y, group.rows))
                curvatures.add(result, np.minimum(first, second), np.maximum(first, second), weight)
        self.linear_rows = is_linear[:m]
        values.add(ca.MX.zeros(m + 1), np.arange(m + 1), 0, 1)
        curvatures.add(ca.MX.zeros(n), np.arange(n), np.arange(n), 1)

        self.jacobian_pattern, jacobian = slopes.total((m + 1, n))
        self.hessian_pattern, hessian = curvatures.total((n, n))
        self.diagonal = np.flatnonzero(self.hessian_pattern.rows == self.hessian_pattern.columns)
        self.cost_entries = np.flatnonzero(self.jacobian_pattern.rows == m)
        self.values = BufferedFunction(ca.Function("values", [x, p], [values.total((m + 1, 1))[1]]))
        self.jacobian = BufferedFunction(ca.Function("jacobian", [x, p], [jacobian]))
        self.hessian = BufferedFunction(ca.Function("hessian", [x, p, y], [hessian]))
        #: What other modules derive from this structure, such as solver instances.
        self.derived: dict[Any, Any] = {}

    def forget_errors(self) -> None:
        for external in self.externals:
            external.error = None

    def with_errors(self, message: str) -> str:
        """A solver's message, with any exception that an external function raised."""
        raised = [external for external in self.externals if external.error is not None]
        return "; ".join([message, *(f"'{e.name}' raised {e.error!r}" for e in raised)])


def _is_long(group: ShapeGroup, unit: Kernel) -> bool:
    is_short_kernel = unit.value.n_instructions() < _MOST_INSTRUCTIONS
    return len(group.rows) >= _LONG and not unit.callbacks and is_short_kernel


def _applied(
    slots: list[ca.MX] | None,
    numbers: ca.MX,
    group: ShapeGroup,
    function: ca.Function,
    *more: ca.MX,
) -> ca.MX:
    """A row for each element. Long groups, whose ``slots`` are given, run each operation once."""
    count = len(group.rows)
    if slots is None:
        table = ca.reshape(gather(numbers, group.slots), len(group.free), count)
        return function.map(count)(table, *(vector.T for vector in more)).T
    inputs, work, outputs = [slots, more], dict[int, ca.MX](), {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            result = work[sources[0]]
            outputs[targets[1]] = result if result.numel() == count else ca.repmat(result, count)
        elif operation == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif operation == ca.OP_CONST:
            work[targets[0]] = ca.MX(function.instruction_constant(k))
        else:
            combine = ca.MX.unary if len(sources) == 1 else ca.MX.binary
            work[targets[0]] = ca.densify(combine(operation, *(work[i] for i in sources)))
    return ca.horzcat(*(outputs[i] for i in range(len(outputs))))


class _Sum:
    """Adds the results of kernels into the entries of a sparse matrix."""

    def __init__(self) -> None:
        self._results = [ca.MX(0, 1)]
        self._places = [np.zeros((3, 0), np.intp)]

    def add(self, result: ca.MX, rows: Any, columns: Any, weights: Any) -> None:
        self._results.append(ca.vec(result))
        self._places.append(
            np.array([a.ravel("F") for a in np.broadcast_arrays(rows, columns, weights)])
        )

    def total(self, shape: tuple[int, int]) -> tuple[Pattern, ca.MX]:
        rows, columns, weights = np.hstack(self._places)
        pattern, count = Pattern(rows, columns, shape), len(rows)
        scatter = ca.Sparsity(
            len(pattern.rows), count, list(range(count + 1)), pattern.position.tolist()
        )
        matrix = ca.DM(scatter, ca.DM(weights.astype(float)))
        return pattern, ca.densify(ca.mtimes(matrix, ca.vertcat(*self._results)))


_compiled: WeakValueDictionary[tuple, CompiledFunctions] = WeakValueDictionary()


def compile_program(program: Program) -> CompiledFunctions:
    """Programmes of one structure share their functions, and so their buffers: per thread."""
    key = (threading.get_ident(), program.structure())
    functions = _compiled.get(key)
    if functions is None:
        functions = _compiled[key] = CompiledFunctions(program)
    return functions
