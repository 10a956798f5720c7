"""Compile a programme: map each shape's kernel over its elements, and add up the results."""

import sys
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

    def __init__(self, function: ca.Function, inputs: list[Array] | None = None) -> None:
        self._buffered = function
        self.buffer, self._run = function.buffer()
        self._all_outputs = np.zeros(function.nnz_out())
        self._inputs = inputs or [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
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
        inputs = _KernelInputs(n, self.n_parameters, m + 1)
        values, slopes, curvatures = _Sum(inputs, "xp"), _Sum(inputs, "xp"), _Sum(inputs, "xpy")
        is_linear = np.ones(m + 1, bool)
        #: The variables that enter any term nonlinearly, and those in which a row's slope
        #: depends on themselves. ``ScaleEstimator`` reads the latter.
        self.curved, self.self_curved = np.zeros((2, n), bool)
        for group, unit in zip(program.groups, self._kernels, strict=True):
            is_long = _is_long(group, unit)
            slots = [inputs.symbols(group.slots, is_long)]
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
                multipliers = inputs.symbols(n + self.n_parameters + rows, is_long)
                curvatures.apply(unit.hessian, [*slots, multipliers], is_long)
                curvatures.place(np.minimum(first, second), np.maximum(first, second), weight)
        self.linear_rows = is_linear[:m]

        inputs.allocate()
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


class _KernelInputs:
    """The numbers that fill the kernels' slots, gathered from ``x``, ``p`` and ``y``.

    All functions of a programme read them from one place. Variables and parameters are only
    gathered again after a change.
    """

    def __init__(self, variables: int, parameters: int, multipliers: int) -> None:
        #: Positions refer to these arguments, one after the other.
        self.sizes = {"x": variables, "p": parameters, "y": multipliers}
        self._numbers = np.zeros(sum(self.sizes.values()))
        self._arguments = _views(self._numbers, self.sizes.values())
        #: By the first argument that they draw on: the symbols, and the positions that fill each.
        self._waiting: list[list[tuple[ca.MX, Indices]]] = [[], [], []]
        self._sections: list[tuple[Indices, Array]] = []
        #: By the hash of a symbol: its positions, and the room for its numbers.
        self.of_symbol: dict[int, tuple[Indices, Array]] = {}

    def symbols(self, table: Indices, by_column: bool) -> list[ca.MX]:
        """For a table of positions with a row for each element: one, or one for each column."""
        return [self._symbol(part) for part in (table.T if by_column else [table])]

    def _symbol(self, positions: Indices) -> ca.MX:
        symbol, first = ca.MX.sym("slots", *positions.T.shape), positions.min(initial=sys.maxsize)
        x, p, _ = self.sizes.values()
        self._waiting[int(first >= x) + int(first >= x + p)].append((symbol, positions))
        return symbol

    def allocate(self) -> None:
        """Once all symbols are made."""
        for waiting in self._waiting:
            positions = joined(_NONE, *(table.ravel() for _, table in waiting))
            gathered, sizes = np.zeros(len(positions)), [table.size for _, table in waiting]
            self._sections.append((positions, gathered))
            places = zip(_views(positions, sizes), _views(gathered, sizes), strict=True)
            self.of_symbol.update(zip([hash(s) for s, _ in waiting], places, strict=True))
        self._waiting = []

    def load(self, x: Any, p: Any, y: Any = None) -> None:
        if has_new_parameters := np.count_nonzero(self._arguments[1] != p):
            self._gather(1, p)
        # The symbol of a short group holds its parameters as well as its variables.
        if has_new_parameters or np.count_nonzero(self._arguments[0] != x):
            self._gather(0, x)
        if y is not None:
            self._gather(2, y)

    def _gather(self, argument: int, given: Any) -> None:
        self._arguments[argument][:] = given
        positions, gathered = self._sections[argument]
        # In its default mode, take would write to a temporary array first.
        self._numbers.take(positions, out=gathered, mode="clip")


class _Sum:
    """Collects the results of kernels, and the entries of a sparse matrix that they add to."""

    def __init__(self, inputs: _KernelInputs, arguments: str) -> None:
        self._inputs, self._arguments = inputs, arguments
        self._symbols: list[ca.MX] = []
        self._results: list[ca.MX] = []
        self._rows, self._columns, self._weights = [_NONE], [_NONE], [_NONE]

    def apply(self, function: ca.Function, symbols: list[list[ca.MX]], is_long: bool) -> None:
        """``symbols`` has those of ``_KernelInputs`` for each input of the kernel."""
        if is_long:
            self._results += self._unrolled(function, symbols)
        else:
            inputs = [symbol for (symbol,) in symbols]
            self._symbols += inputs
            self._results.append(function.map(inputs[0].size2())(*inputs).T)

    def place(self, rows: Any, columns: Any, weights: Any) -> None:
        """Say where the last kernel's results go: each argument has a row for each element."""
        lists = self._rows, self._columns, self._weights
        for known, more in zip(lists, np.broadcast_arrays(rows, columns, weights), strict=True):
            known.append(more.ravel("F"))

    def total(
        self, name: str, shape: tuple[int, int], rows: Indices, columns: Indices
    ) -> tuple[Pattern, BufferedFunction]:
        """The pattern includes ``rows`` and ``columns``, even where nothing adds to them."""
        rows, columns = joined(*self._rows, rows), joined(*self._columns, columns)
        weights = joined(*self._weights).astype(float)
        self._rows, self._columns, self._weights = [], [], []
        pattern, position = Pattern.placing(rows, columns, shape)
        count = len(weights)
        places = position[:count].astype(np.int32), np.arange(count + 1, dtype=np.int32)
        scatter = sparse.csc_array((weights, *places), shape=(len(pattern.rows), count))
        symbols = list({hash(symbol): symbol for symbol in self._symbols}.values())
        kernels = ca.Function(name, symbols, self._results)
        return pattern, _AssembledFunction(
            self._inputs, self._arguments, list(map(hash, symbols)), kernels, scatter.tocsr()
        )

    def _unrolled(self, function: ca.Function, symbols: list[list[ca.MX]]) -> list[ca.MX]:
        """A vector for each result. Each operation runs once, on all the elements."""
        count, work, outputs = symbols[0][0].numel(), dict[int, ca.MX](), {}
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                result = work[sources[0]]
                outputs[targets[1]] = (
                    result if result.numel() == count else ca.repmat(result, count)
                )
            elif operation == ca.OP_INPUT:
                work[targets[0]] = symbols[sources[0]][sources[1]]
                self._symbols.append(work[targets[0]])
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
        inputs: _KernelInputs,
        arguments: str,
        symbols: list[int],
        kernels: ca.Function,
        scatter: sparse.csr_array,
    ) -> None:
        places = [inputs.of_symbol[symbol] for symbol in symbols]
        super().__init__(kernels, [gathered for _, gathered in places])
        self._shared, self._positions = inputs, [positions for positions, _ in places]
        self._arguments, self._scatter = arguments, scatter

    def __call__(self, *inputs: Any) -> list[Array]:
        self._shared.load(*inputs)
        self._run()
        raise_pending_interrupt()
        return [self._scatter @ self._all_outputs]

    @cached_property
    def function(self) -> ca.Function:
        kernels, scatter = self._buffered, self._scatter.tocsc()
        arguments = [ca.MX.sym(name, self._shared.sizes[name]) for name in self._arguments]
        numbers = ca.vertcat(*arguments)
        inputs = [
            ca.reshape(gather(numbers, positions), kernels.size_in(i))
            for i, positions in enumerate(self._positions)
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
