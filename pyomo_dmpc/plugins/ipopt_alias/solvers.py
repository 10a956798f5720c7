"""The solvers that stand in for those of Pyomo and WaterTAP, with their options and endings."""

import io
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout, suppress
from functools import cache
from typing import Any, ClassVar

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core import Constraint, Objective, Suffix
from pyomo.core.expr.visitor import identify_variables, polynomial_degree
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as LegacyCondition
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.values.row_scaling import steep_rows_scaled
from pyomo_dmpc.plugins.base import Legacy
from pyomo_dmpc.plugins.ipopt_alias.linear_presolve import find_reduction
from pyomo_dmpc.plugins.solvers import IpoptPlugin

#: These concern the executable, its AMPL driver or its NL file, and none of those exists here.
_WITHOUT_EFFECT = {
    *NLWriter.CONFIG,
    *("executable", "validate", "name", "solver", "use_signal_handling", "io_options"),
    *("halt_on_ampl_error", "wantsol"),
}
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")
#: Ipopt's defaults of tol, nlp_scaling_max_gradient and nlp_scaling_min_value.
_IPOPT_TOLERANCE, _MAX_GRADIENT, _MIN_FACTOR = 1e-8, 100, 1e-8


def _alias_options(writer_transforms: bool) -> Any:
    config = IpoptPlugin.CONFIG()
    config.get("tol").set_default_value(_IPOPT_TOLERANCE)
    # An executable remembers nothing of its last run.
    config.get("warmstart").set_default_value(False)
    del config["writer_config"]
    writer = config.declare("writer_config", NLWriter.CONFIG())
    for name in ("scale_model", "linear_presolve"):
        writer.get(name).set_default_value(writer_transforms)
    config.declare("executable", ConfigValue(None, None, "Accepted, and not used."))
    config.declare(
        "keep_last_point", ConfigValue(True, Bool, "Offer the last point, whatever the ending.")
    )
    config.reset()
    return config


class IpoptV2(IpoptPlugin):
    """Stands in for Pyomo's newer interface to Ipopt, which scales and presolves the model."""

    CONFIG = _alias_options(writer_transforms=True)
    name = "ipopt_v2"

    def version(self) -> tuple[int, ...]:
        return _ipopt_version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        return linear_solver == "mumps"

    def solve(self, model: Any, **options: Any) -> Any:
        require_concrete(model)
        config = self._configuration(options)
        results = self._solve_without_loading(model, options)
        results.solver_config = config
        report = results.extra_info.dmpc
        results.extra_info.iteration_count = 0 if report is None else report.iterations
        optimal = results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError(results.extra_info.message)
        self._finish(model, results)
        return results

    def _configuration(self, options: Mapping[str, Any]) -> Any:
        config = super()._configuration(options)
        # `tol` is Ipopt's, on its scaled problem. The KKT check is not made stricter by it.
        config.solver_options["tol"] = config.tol
        config.tol = max(config.tol, IpoptPlugin.CONFIG.tol)
        return config

    def _given(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return _translated(super()._given(options))

    def _solve_without_loading(self, model: Any, options: dict[str, Any]) -> Any:
        if next(_free_variables(model), None) is None:
            return _not_solved(model, TerminationCondition.emptyModel, _NO_VARIABLES)
        reduction = find_reduction(model, self._configuration(options).writer_config)
        if reduction is None:
            return self._solve_as_it_stands(model, options)
        with reduction.applied() as reduced:
            results = self._solve_as_it_stands(reduced, options)
        if results.incumbent_objective is not None:
            results.solution_loader = reduction.recover(results.solution_loader)
        return results

    def _solve_as_it_stands(self, model: Any, options: dict[str, Any]) -> Any:
        quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        try:
            return super().solve(model, **options | quiet)
        except ValueError as error:
            if not _is_refused_by_ipopt(model):
                raise
            return _not_solved(model, TerminationCondition.unknown, str(error))

    def _finish(self, model: Any, results: Any) -> None:
        """Load the last point, or raise, as the solver that this one replaces does."""
        if results.solver_config.load_solutions:
            if results.incumbent_objective is None:
                raise NoSolutionError(results.extra_info.message)
            _load(model, results)


class IpoptV1(IpoptV2):
    """Stands in for Pyomo's older interface to Ipopt."""

    CONFIG = _alias_options(writer_transforms=False)
    name = "ipopt"

    def _finish(self, model: Any, results: Any) -> None:
        condition, message = results.termination_condition, results.extra_info.message
        if condition is TerminationCondition.emptyModel:
            raise ValueError(message)
        if not results.solver_config.load_solutions:
            return
        if condition in (TerminationCondition.error, TerminationCondition.unbounded):
            raise ValueError(
                f"Cannot load a SolverResults object with bad status: error. {message}"
            )
        if results.incumbent_objective is not None:
            _load(model, results)


class IpoptWaterTap(IpoptV1):
    """Stands in for WaterTAP's solver: the user's factors, and Ipopt's for rows that have none."""

    name = "ipopt-watertap"
    _DEFAULTS: ClassVar[dict[str, Any]] = {
        "constr_viol_tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-8,
        "bound_relax_factor": 0.0,
        "honor_original_bounds": "no",
        "nlp_scaling_method": "user-scaling",
    }
    _OWN_OPTIONS = ("ignore_variable_scaling", "ignore_constraint_scaling")

    def _given(self, options: Mapping[str, Any]) -> dict[str, Any]:
        given = self._DEFAULTS | super()._given(options)
        return {name: setting for name, setting in given.items() if name not in self._OWN_OPTIONS}

    def _solve_without_loading(self, model: Any, options: dict[str, Any]) -> Any:
        given = self._DEFAULTS | super()._given(options)
        if given["nlp_scaling_method"] != "user-scaling":
            return super()._solve_without_loading(model, options)
        if all(polynomial_degree(part) in (0, 1) for part in _expressions(model)):
            options = options | {"alpha_for_y": given.get("alpha_for_y", "bound-mult")}
        with steep_rows_scaled(
            model,
            max_gradient=given.get("nlp_scaling_max_gradient", _MAX_GRADIENT),
            min_factor=given.get("nlp_scaling_min_value", _MIN_FACTOR),
            use_variable_factors=not given.get("ignore_variable_scaling"),
            keep_row_factors=not given.get("ignore_constraint_scaling"),
        ):
            return super()._solve_without_loading(model, options)


class _LegacyAlias(Legacy):
    """What scripts call on the solvers of ``pyomo.environ.SolverFactory("ipopt")``."""

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.set_options(options or {})

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        super().set_options(_parsed(options) if isinstance(options, str) else options)

    def executable(self) -> None:
        return None

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """There is no executable, so there is nothing to set."""

    def solve(self, model: Any, options_string: str = "", **options: Any) -> Any:
        results = super().solve(model, **_parsed(options_string) | options)
        solver = results.solver
        solver.iterations = 0 if results.dmpc is None else results.dmpc.iterations
        solver.time = solver.wallclock_time
        # `model.solutions.load_from` accepts a warning, and refuses an error.
        stopped = (LegacyCondition.infeasible, LegacyCondition.maxIterations)
        if isinstance(self, IpoptV1) and solver.termination_condition in stopped:
            solver.status = SolverStatus.warning
        return results


class LegacyIpoptV1(_LegacyAlias, IpoptV1):
    pass


class LegacyIpoptV2(_LegacyAlias, IpoptV2):
    pass


class LegacyIpoptWaterTap(_LegacyAlias, IpoptWaterTap):
    pass


_NO_VARIABLES = (
    "No variables appear in the Pyomo model constraints or objective. "
    "Unfix one, or do not solve this block."
)


def _translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """The executable's options as the Ipopt library takes them."""
    translated = {}
    for name, setting in options.items():
        name = name.removeprefix("OF_")
        if setting is not None and (name not in _WITHOUT_EFFECT or name in IpoptV2.CONFIG):
            translated[_AMPL_NAMES.get(name, name)] = _typed(setting)
    if "hsllib" in translated:
        return translated
    if translated.get("linear_solver") in _HSL_SOLVERS:
        del translated["linear_solver"]
    return {name: value for name, value in translated.items() if not name.startswith(_HSL_SOLVERS)}


def _typed(setting: Any) -> Any:
    """A command line makes no difference between ``1e-8`` and ``"1e-8"``."""
    if isinstance(setting, str):
        for number in (int, float):
            with suppress(ValueError):
                return number(setting)
    return setting


def _parsed(text: str) -> dict[str, Any]:
    pairs = (word.partition("=") for word in shlex.split(text))
    return {name: _typed(setting) for name, _, setting in pairs}


def _expressions(model: Any) -> Iterator[Any]:
    yield from model.component_data_objects(Objective, active=True)
    for row in model.component_data_objects(Constraint, active=True):
        yield from row.expr.args


def _free_variables(model: Any) -> Iterator[Any]:
    for expression in _expressions(model):
        yield from identify_variables(expression, include_fixed=False)


def _is_refused_by_ipopt(model: Any) -> bool:
    """Too few degrees of freedom and crossed bounds are endings of Ipopt, and not exceptions."""
    variables = {id(variable): variable for variable in _free_variables(model)}.values()
    equations = sum(row.equality for row in model.component_data_objects(Constraint, active=True))
    return equations > len(variables) or any(
        v.has_lb() and v.has_ub() and v.lb > v.ub for v in variables
    )


def _not_solved(model: Any, condition: Any, message: str) -> Any:
    results = Results()
    results.termination_condition = condition
    results.extra_info.message, results.extra_info.dmpc = message, None
    results.solution_loader = NoSolutionSolutionLoader(model, message)
    results.timing_info.wall_time = 0.0
    return results


def _load(model: Any, results: Any) -> None:
    """Load the point and its duals, with Ipopt's own Suffixes for the multipliers of bounds."""
    results.solution_loader.load_solution()
    objective = next(model.component_data_objects(Objective, active=True), None)
    sense = 1 if objective is None else int(objective.sense)
    for name, side in (("ipopt_zL_out", 1), ("ipopt_zU_out", -1)):
        suffix = model.component(name)
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            for variable, cost in results.solution_loader.get_reduced_costs().items():
                if variable.has_lb() if side > 0 else variable.has_ub():
                    suffix[variable] = cost if side * sense * cost > 0 else 0.0


@cache
def _ipopt_version() -> tuple[int, ...]:
    """CasADi tells it only in Ipopt's log."""
    import casadi

    x = casadi.SX.sym("x")
    with redirect_stdout(io.StringIO()) as log:
        casadi.nlpsol("version", "ipopt", {"x": x, "f": x**2}, {"ipopt.sb": "yes"})()
    found = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", log.getvalue())
    return tuple(map(int, found.groups())) if found else (3, 14)
