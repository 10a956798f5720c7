"""Small nonlinear programmes, written directly in CasADi."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.nlp.casadi_graph import column, entries, numeric, substituted

_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
#: The programmes are small and scaled, so Ipopt ends early or not at all. Bounds are not relaxed,
#: because an expression may be undefined beyond them.
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 200, "bound_relax_factor": 0}
_PARAMETER_SLOPES = {"calc_lam_p": True}
#: SQP is only the quick first try. It gives up soon, and Ipopt takes over.
_SQP = {
    "qpsol": "qrqp",
    "qpsol_options": dict.fromkeys(
        ("print_iter", "print_header", "print_info", "error_on_fail"), False
    ),
    "max_iter": 25,
    "tol_pr": 1e-8,
    "tol_du": 1e-7,
    **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
}
#: The steps of SLSQP are cheap but converge slowly, so it gets many, and a looser tolerance.
_SLSQP = {"maxiter": 1000, "ftol": 1e-7}


class SymbolicProgram:
    """Variables and rows. A variable's start may be an expression of earlier variables."""

    def __init__(self) -> None:
        self.symbols: list[ca.SX] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.rows: list[ca.SX] = []
        self.is_equation: list[bool] = []
        #: A multiplier and a slack, of which one must be zero, and the slack's formula.
        #: Only global solves heed them.
        self.complements: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self._starts: list[ca.SX] = []

    def variables(self, lower: Any, upper: Any, start: Any = 0.0, size: int | None = None) -> ca.SX:
        size = np.size(lower) if size is None else size
        symbols = ca.SX.sym("v", size)
        start = ca.SX(start) + ca.SX.zeros(size) if size else ca.SX(0, 1)
        self._starts += entries(substituted(start, column(self.symbols), column(self._starts)))
        self.symbols += entries(symbols)
        self.lower += np.broadcast_to(lower, size).tolist()
        self.upper += np.broadcast_to(upper, size).tolist()
        return symbols

    def at_most_zero(self, rows: ca.SX) -> None:
        self.rows += entries(rows)
        self.is_equation += [False] * rows.numel()

    def zero(self, rows: ca.SX) -> None:
        self.rows += entries(rows)
        self.is_equation += [True] * rows.numel()

    def starts(self, *seeds: ca.SX) -> Callable[..., Array]:
        """The start as a function of the symbols that the starts were written in."""
        evaluate = numeric(column(self._starts), *seeds)
        return lambda *values: np.nan_to_num(evaluate(*values or [np.zeros(0)])[0])

    def compile(
        self, objective: ca.SX, parameters: ca.SX | None = None, **ipopt: Any
    ) -> "SymbolicSolver":
        return SymbolicSolver(self, objective, parameters, "ipopt", {"ipopt": _IPOPT | ipopt})

    def compile_quasi_newton(self, objective: ca.SX) -> Callable[[Array], "SymbolicSolution"]:
        """SLSQP. It keeps to its start, and is not slowed by flat directions, unlike Ipopt."""
        symbols = column(self.symbols)

        def with_slopes(vector: ca.SX) -> tuple[Callable[..., Array], Callable[..., Array]]:
            values = numeric(vector, symbols)
            slopes = numeric(ca.jacobian(vector, symbols).T, symbols)
            return lambda x: values(x)[0], lambda x: slopes(x).reshape(-1, len(x))

        constraints = []
        for kind, wanted in (("eq", True), ("ineq", False)):
            pairs = zip(self.rows, self.is_equation, strict=True)
            values, slopes = with_slopes(-column(row for row, flag in pairs if flag == wanted))
            constraints.append({"type": kind, "fun": values, "jac": slopes})
        cost, gradient = with_slopes(objective)

        def solve(start: Array) -> SymbolicSolution:
            found = minimize(
                lambda x: cost(x)[0],
                start,
                jac=lambda x: gradient(x)[0],
                bounds=list(zip(self.lower, self.upper, strict=True)),
                constraints=constraints,
                method="SLSQP",
                options=_SLSQP,
            )
            return SymbolicSolution(bool(found.success), float(found.fun), found.x, symbols)

        return solve

    def limits(self) -> dict[str, Array]:
        return {
            "lbx": np.array(self.lower),
            "ubx": np.array(self.upper),
            "lbg": np.where(self.is_equation, 0.0, -np.inf),
            "ubg": np.zeros(len(self.rows)),
        }


@dataclass
class SymbolicSolution:
    solved: bool
    objective: float
    x: Array
    symbols: ca.SX

    def value(self, expression: ca.SX) -> Array:
        return np.asarray(numeric(expression, self.symbols)(self.x)[0])


class SymbolicSolver:
    """A programme, compiled for the CasADi solver that ``plugin`` names."""

    def __init__(
        self,
        program: SymbolicProgram,
        objective: ca.SX,
        parameters: ca.SX | None,
        plugin: str,
        options: dict[str, Any],
    ) -> None:
        self.symbols, self.limits = column(program.symbols), program.limits()
        problem = {"x": self.symbols, "f": ca.densify(objective), "g": column(program.rows)}
        problem["p"] = ca.SX(0, 1) if parameters is None else parameters
        checks = {"inputs_check": False, "calc_lam_p": False}
        self.function = ca.nlpsol("program", plugin, problem, _QUIET | checks | options)

    def __call__(self, start: Array, parameters: Any = ()) -> SymbolicSolution:
        result = self.function(x0=start, p=np.asarray(parameters, float), **self.limits)
        x = result["x"].full().ravel()
        solved = self.succeeded() and bool(np.isfinite(x).all())
        return SymbolicSolution(solved, float(result["f"]), x, self.symbols)

    def succeeded(self) -> bool:
        stats = self.function.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            # That is how Ctrl-C comes out of Ipopt.
            raise KeyboardInterrupt
        return bool(stats["success"])


class RepeatedSolver:
    """For many thousands of tiny solves: SQP through fixed buffers, and Ipopt where that fails."""

    def __init__(self, program: SymbolicProgram, objective: ca.SX, parameters: ca.SX) -> None:
        self._start = program.starts()()
        self._ipopt = SymbolicSolver(
            program, objective, parameters, "ipopt", {"ipopt": _IPOPT} | _PARAMETER_SLOPES
        )
        sqp = SymbolicSolver(program, objective, parameters, "sqpmethod", _SQP | _PARAMETER_SLOPES)
        self._buffer, self._run = sqp.function.buffer()
        self._parameters = np.zeros(parameters.numel())
        self._inputs = {"x0": self._start, "p": self._parameters, **sqp.limits}
        self._outputs = {name: np.zeros(sqp.function.nnz_out(name)) for name in ("x", "f", "lam_p")}
        for name, array in self._inputs.items():
            self._buffer.set_arg(sqp.function.index_in(name), array.data)
        for name, array in self._outputs.items():
            self._buffer.set_res(sqp.function.index_out(name), array.data)

    def __call__(self, parameters: Array) -> tuple[Array, float, Array] | None:
        """The solution, the objective, and its slopes in the parameters; None if both fail."""
        self._parameters[:] = parameters
        self._run()
        found = self._outputs
        if not (self._buffer.stats()["success"] and np.isfinite(found["f"][0])):
            found = self._ipopt.function(**self._inputs)
            if not self._ipopt.succeeded():
                return None
            found = {name: array.full().ravel() for name, array in found.items()}
        return found["x"].copy(), float(found["f"][0]), -found["lam_p"]
