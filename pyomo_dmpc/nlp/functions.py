"""Compile a programme: map each shape's kernel over its elements, and add up the results."""

import threading
from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_dmpc.core.arrays import Array, Indices, Pattern, joined
from pyomo_dmpc.nlp.interrupt import raise_pending_interrupt
from pyomo_dmpc.nlp.kernels import Kernel, kernel
from pyomo_dmpc.nlp.program import Program, ShapeGroup

#: From this many elements, operations on whole vectors beat a call for each element.
_LONG = 16
#: A longer kernel takes more time to unroll into such operations than they save.
_MOST_INSTRUCTIONS = 2000
_NONE: Indices = np.zeros(0, np.intp)


class BufferedFunction:
    """Calls a CasADi function on fixed arrays, which avoids converting its arguments."""

    def __init__(self, function: ca.Function) -> None:
        self._buffered = function
        self.buffer, self._run = function.buffer()
        self._all_inputs = np.zeros(function.nnz_in())
        self._all_outputs = np.zeros(function.nnz_out())
        self._inputs = _views(self._all_inputs, map(function.nnz_in, range(function.n_in())))
        self._outputs = _views(self._all_outputs, map(function.nnz_out, range(function.n_out())))
        for i, array in enumerate(self._inputs):
            self.buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self.buffer.set_res(i, array.data)

    @property
    def function(self) -> ca.Function:
        """The same as a CasADi function, for use in other expressions."""
        return self._buffered

    def __call__(self, *inputs: Any) -> list[Array]:
        for array, given in zip(self._inputs, inputs, strict=True):
            array[:] = given
        self._run()
        raise_pending_interrupt()
        return [array.copy() for array in self._outputs]


def _views(vector: NDArray, sizes: Iterable[int]) -> list[NDArray]:
    return [vector[start:end] for start, end in pairwise([0, *accumulate(sizes)])]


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
        self.n_parameters = len(program.parameters)
        self._kernels = [kernel(group.shape, group.free) for group in program.groups]
        self.externals = list({call.external: None for k in self._kernels for call in k.callbacks})
        numbers = np.zeros(n + self.n_parameters + m + 1)
        sizes = {"x": n, "p": self.n_parameters}
        values, slopes = _Sum(sizes, numbers), _Sum(sizes, numbers)
        curvatures = _Sum(sizes | {"y": m + 1}, numbers)
        is_linear = np.ones(m + 1, bool)
        #: The variables that enter any term nonlinearly, and those in which a row's slope
        #: depends on themselves.
        self.curved, self.self_curved = np.zeros((2, n), bool)
        for group, unit in zip(program.groups, self._kernels, strict=True):
            is_long, slots = _is_long(group, unit), [group.slots]
            rows, sign = group.rows[:, None], np.where(group.rows == m, program.sign, 1)[:, None]
            values.apply(unit.value, slots, is_long)
            values.place(rows, 0, sign)
            if len(unit.gradient_slots):
                slopes.apply(unit.gradient, slots, is_long)
                slopes.place(rows, group.slots[:, unit.gradient_slots], sign)
            is_linear[group.rows] &= unit.is_linear or not any(group.free)
            one, other = unit.hessian_slots
            self.curved[group.slots[:, np.append(one, other)]] = True
            self.self_curved[group.slots[group.rows < m][:, one[one == other]]] = True
            if len(one):
                first, second = group.slots[:, one], group.slots[:, other]
                # Two slots may hold one variable; then both off-diagonal entries count.
                weight = sign * (1 + ((first == second) & (one != other)))
                multipliers = n + self.n_parameters + rows
                curvatures.apply(unit.hessian, [*slots, multipliers], is_long)
                curvatures.place(np.minimum(first, second), np.maximum(first, second), weight)
        self.linear_rows = is_linear[:m]

        every_row, every_variable = np.arange(m + 1), np.arange(n)
        _, self.values = values.total("values", (m + 1, 1), every_row, 0 * every_row)
        self.jacobian_pattern, self.jacobian = slopes.total("jacobian", (m + 1, n), _NONE, _NONE)
        self.hessian_pattern, self.hessian = curvatures.total(
            "hessian", (n, n), every_variable, every_variable
        )
        self.diagonal = np.flatnonzero(self.hessian_pattern.rows == self.hessian_pattern.columns)
        self.cost_entries = np.flatnonzero(self.jacobian_pattern.rows == m)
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


class _Sum:
    """Collects the results of kernels, and the entries of a sparse matrix that they add to."""

    def __init__(self, sizes: dict[str, int], numbers: Array) -> None:
        #: The arguments' sizes, and room for one after the other, which positions refer to.
        self._sizes, self._numbers = sizes, numbers
        #: The kernels' inputs, the positions that fill each, and the kernels' results.
        self._symbols: list[ca.MX] = []
        self._positions: list[Indices] = []
        self._results: list[ca.MX] = []
        self._rows, self._columns, self._weights = [_NONE], [_NONE], [_NONE]

    def apply(self, function: ca.Function, tables: list[Indices], is_long: bool) -> None:
        """``tables`` has the positions for each input of the kernel, a row for each element."""
        if is_long:
            self._results += self._unrolled(function, tables)
        else:
            inputs = [self._symbol(table) for table in tables]
            self._results.append(function.map(len(tables[0]))(*inputs).T)

    def place(self, rows: Any, columns: Any, weights: Any) -> None:
        """Say where the last kernel's results go: each argument has a row for each element."""
        lists = self._rows, self._columns, self._weights
        for known, more in zip(lists, np.broadcast_arrays(rows, columns, weights), strict=True):
            known.append(more.ravel("F"))

    def total(
        self, name: str, shape: tuple[int, int], rows: Indices, columns: Indices
    ) -> tuple[Pattern, BufferedFunction]:
        """The pattern includes ``rows`` and ``columns``, even where nothing adds to them."""
        pattern = Pattern(joined(*self._rows, rows), joined(*self._columns, columns), shape)
        weights = joined(*self._weights).astype(float)
        count = len(weights)
        places = pattern.position[:count].astype(np.int32), np.arange(count + 1, dtype=np.int32)
        scatter = sparse.csc_array((weights, *places), shape=(len(pattern.rows), count))
        kernels = ca.Function(name, self._symbols, self._results)
        positions = joined(_NONE, *(table.ravel() for table in self._positions))
        return pattern, _AssembledFunction(
            self._sizes, self._numbers, positions, kernels, scatter.tocsr()
        )

    def _symbol(self, positions: Indices) -> ca.MX:
        self._positions.append(positions)
        self._symbols.append(ca.MX.sym("slots", *positions.T.shape))
        return self._symbols[-1]

    def _unrolled(self, function: ca.Function, tables: list[Indices]) -> list[ca.MX]:
        """A vector for each result. Each operation runs once, on all the elements."""
        count, work, outputs = len(tables[0]), dict[int, ca.MX](), {}
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                result = work[sources[0]]
                outputs[targets[1]] = (
                    result if result.numel() == count else ca.repmat(result, count)
                )
            elif operation == ca.OP_INPUT:
                work[targets[0]] = self._symbol(tables[sources[0]][:, sources[1]])
            elif operation == ca.OP_CONST:
                work[targets[0]] = ca.MX(function.instruction_constant(k))
            else:
                combine = ca.MX.unary if len(sources) == 1 else ca.MX.binary
                work[targets[0]] = ca.densify(combine(operation, *(work[i] for i in sources)))
        return [outputs[i] for i in range(len(outputs))]


class _AssembledFunction(BufferedFunction):
    """``scatter @ kernels(numbers[positions])``, where ``numbers`` holds all the arguments.

    NumPy gathers and SciPy adds up. Handing the indices to CasADi takes longer than many
    evaluations, and it keeps several copies of them, so that waits until ``function`` is needed.
    """

    def __init__(
        self,
        sizes: dict[str, int],
        numbers: Array,
        positions: Indices,
        kernels: ca.Function,
        scatter: sparse.csr_array,
    ) -> None:
        super().__init__(kernels)
        self._sizes, self._positions, self._scatter = sizes, positions, scatter
        self._numbers, self._arguments = numbers, _views(numbers, sizes.values())

    def __call__(self, *inputs: Any) -> list[Array]:
        for array, given in zip(self._arguments, inputs, strict=True):
            array[:] = given
        # In its default mode, take would write to a temporary array first.
        self._numbers.take(self._positions, out=self._all_inputs, mode="clip")
        self._run()
        raise_pending_interrupt()
        return [self._scatter @ self._all_outputs]

    @cached_property
    def function(self) -> ca.Function:
        kernels, scatter = self._buffered, self._scatter.tocsc()
        arguments = [ca.MX.sym(name, size) for name, size in self._sizes.items()]
        numbers = ca.vertcat(*arguments)
        inputs = [
            ca.reshape(gather(numbers, positions), kernels.size_in(i))
            for i, positions in enumerate(_views(self._positions, map(len, self._inputs)))
        ]
        always_inline = True
        results = ca.vertcat(ca.MX(0, 1), *map(ca.vec, kernels.call(inputs, always_inline)))
        places = ca.Sparsity(*scatter.shape, scatter.indptr.tolist(), scatter.indices.tolist())
        total = ca.mtimes(ca.DM(places, ca.DM(scatter.data)), results)
        return ca.Function(kernels.name(), arguments, [ca.densify(total)])


_compiled: WeakValueDictionary[tuple, CompiledFunctions] = WeakValueDictionary()


def compile_program(program: Program) -> CompiledFunctions:
    """Programmes of one structure share their functions, and so their buffers: per thread."""
    key = (threading.get_ident(), program.structure())
    functions = _compiled.get(key)
    if functions is None:
        functions = _compiled[key] = CompiledFunctions(program)
    return functions
