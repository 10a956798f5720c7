"""The options of the Lyapunov solvers, and which analysis takes which."""

from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In, NonNegativeInt, PositiveInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.plugins.options import executor, finite_positive, solver

#: For each analysis or method: the options that it needs, and the others of its own.
ANALYSES = {
    "decay_rate": ((), ("level", "radius", "alpha", "ball")),
    "domain": (("rate",), ("level", "alpha", "ball")),
    "phases": ((), ("level", "rate", "alpha", "ball")),
    "boundary": ((), ()),
    "flexibility_test": (("time_constant",), ("uncertainty", "correction", "level", "ball")),
    "flexibility_index": (("time_constant",), ("correction", "level", "ball")),
    "flexible_design": (
        ("time_constant", "design"),
        (
            *("uncertainty", "correction", "capital_cost", "operating_cost", "specifications"),
            *("controller", "samples", "max_iter", "seed"),
        ),
    ),
}
METHODS = {
    "online": (("rate", "stage_cost"), ("gradient", "step")),
    "offline": (
        ("rate", "stage_cost"),
        (
            "samples",
            "horizon",
            "nodes",
            "terminal",
            "subsolver",
            "subsolver_options",
            "workers",
            "executor",
        ),
    ),
}


def _at_least_zero(setting: Any) -> float:
    return positive(setting, "It", or_zero=True)


def _one_or_more(domain: Any) -> Any:
    return lambda given: [*map(domain, given)] if hasattr(given, "__iter__") else domain(given)


def _as_given(setting: Any) -> Any:
    return setting


def _declared(options: Mapping[str, tuple[Any, Any, str]]) -> Any:
    config = SolverConfig()
    shared = {
        "lyapunov": (None, _as_given, "The function, if the model has several."),
        "seed": (0, NonNegativeInt, "Of all that is random."),
    }
    for name, (default, domain, description) in {**shared, **options}.items():
        config.declare(name, ConfigValue(default, domain, description))
    return config


def bilevel_options() -> Any:
    config = _declared(
        {
            "analysis": ("decay_rate", In(list(ANALYSES)), "What to find."),
            "level": (None, _one_or_more(finite_positive), "The set is V <= level."),
            "radius": (None, finite_positive, "The set is the smallest that holds this ball."),
            "rate": (None, _one_or_more(_at_least_zero), "The decay rate that must be achieved."),
            "alpha": (1.0, finite_positive, "The decay is -dV/dt >= rate V^alpha."),
            "ball": (None, finite_positive, "The radius that is left out around the centre."),
            "time_constant": (None, finite_positive, "V must be able to decay this fast."),
            "uncertainty": (1.0, finite_positive, "The mean square of the scaled disturbances."),
            "correction": (1.0, finite_positive, "How much more V rises under a real controller."),
            "design": (None, _as_given, "The variables that a flexible design chooses."),
            "capital_cost": (None, _as_given, "An expression of the design."),
            "operating_cost": (None, _as_given, "An expression at a time point."),
            "specifications": (None, _as_given, "Values or ranges at the steady state."),
            "controller": (None, _as_given, "Builds the Controller that is simulated."),
            "samples": (20, PositiveInt, "The disturbance signals for each design."),
            "max_iter": (8, PositiveInt, "The most designs in the correction loop."),
            "tol": (1e-4, finite_positive, "The relative gap between the value and the bound."),
            "subsolver": ("scip_direct", solver, "Any Pyomo solver, or its name."),
            "subsolver_options": (None, dict, "Options for the subsolver."),
            "complementarity": ("auto", In(["auto", "sos1", "bigm", "hull"]), "The inner form."),
        }
    )
    config.get("time_limit").set_default_value(300)
    config.get("time_limit").reset()
    return config


def stochastic_options() -> Any:
    return _declared(
        {
            "method": ("offline", In(list(METHODS)), "Sample average, or stochastic steps."),
            "rate": (None, finite_positive, "The decay rate that must be achieved."),
            "radius": (1.0, finite_positive, "Of the ball of starting states."),
            "stage_cost": (None, _as_given, "An expression at a time point."),
            "tol": (None, finite_positive, "What counts as optimal."),
            "max_iter": (None, PositiveInt, "The most iterations."),
            "samples": (100, _as_given, "How many starting states, or the states themselves."),
            "horizon": (None, finite_positive, "The length of each scenario."),
            "nodes": (9, PositiveInt, "The Gauss points of each scenario."),
            "terminal": (True, Bool, "Whether a scenario must end at the centre."),
            "subsolver": ("dmpc.ellada", solver, "Solves the scenarios."),
            "subsolver_options": (None, dict, "Options for the subsolver."),
            "workers": (None, PositiveInt, "The number of workers."),
            "executor": (None, executor, "Where the scenarios live."),
            "gradient": ("corrected", In(["corrected", "printed"]), "Of the moving set."),
            "step": (None, finite_positive, "The first step size."),
        }
    )


def check_choice(config: Any, option: str, table: Mapping[str, tuple[Any, Any]]) -> None:
    """An option of another analysis would be ignored, so it is an error."""
    chosen = config[option]
    needed, optional = table[chosen]
    for name in needed:
        if config[name] is None:
            raise ValueError(f"{option}='{chosen}' needs {name}=. {config.get(name)._description}")
    for other, names in table.items():
        for name in set(names[0] + names[1]) - {*needed, *optional, "seed"}:
            entry = config.get(name)
            if entry.value() is not entry._default and not (
                isinstance(entry.value(), int | float | str) and entry.value() == entry._default
            ):
                raise ValueError(
                    f"{option}='{chosen}' has no use for {name}=. Leave it out, or choose "
                    f"{option}='{other}'."
                )
