"""Every solver option, declared once."""

from typing import Any

from pyomo.common.config import (
    Bool,
    ConfigDict,
    ConfigValue,
    In,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)
from pyomo.contrib.solver.common.config import SolverConfig


def finite_positive(setting: Any) -> float:
    number = float(PositiveFloat(setting))
    if not number < float("inf"):
        raise ValueError("Expected a finite, positive number")
    return number


def _share(setting: Any) -> float:
    if not 0 < float(setting) <= 1:
        raise ValueError("Expected a number above 0 and at most 1")
    return float(setting)


def _function(setting: Any) -> Any:
    if not callable(setting):
        raise ValueError("Expected a function that takes one iteration's record")
    return setting


def solver(setting: Any) -> Any:
    if not isinstance(setting, str) and not hasattr(setting, "solve"):
        raise ValueError("Expected the name of a Pyomo solver, or a solver object")
    return setting


def _steps(setting: Any) -> int:
    return 2 if setting is True else int(NonNegativeInt(setting))


def executor(setting: Any) -> Any:
    if setting not in ("serial", "processes", "mpi") and not hasattr(setting, "wait_for_workers"):
        raise ValueError("Expected 'serial', 'processes', 'mpi' or a dask.distributed Client")
    return setting


def _common(max_iter: int) -> Any:
    config = SolverConfig()
    config.declare(
        "tol",
        ConfigValue(1e-6, finite_positive, "The largest KKT error that counts as optimal."),
    )
    config.declare("max_iter", ConfigValue(max_iter, NonNegativeInt, "The most iterations."))
    config.declare(
        "warmstart",
        ConfigValue(True, Bool, "Start from the multipliers of this solver object's last solve."),
    )
    return config


def ipopt_options() -> Any:
    config = _common(max_iter=3000)
    # IDAES sets this on every solver that it makes. Only its scale_model has an effect.
    config.declare("writer_config", ConfigDict(implicit=True))
    return config


def subsystem_options(max_iter: int = 2000) -> Any:
    config = _common(max_iter)
    config.declare("executor", ConfigValue(None, executor, "Where the subsystems live."))
    config.declare("workers", ConfigValue(None, PositiveInt, "The number of workers."))
    config.declare(
        "callback",
        ConfigValue(None, _function, "Gets each iteration's record. Returning True stops the run."),
    )
    config.declare("subsolver", ConfigValue("dmpc.ipopt", solver, "Any Pyomo solver, or its name."))
    config.declare("subsolver_options", ConfigValue(None, dict, "Options for the subsolver."))
    return config


def noncooperative_options() -> Any:
    config = subsystem_options(max_iter=100)
    config.declare("inputs", ConfigValue(None, None, "The variables that the subsystems decide."))
    config.declare(
        "damping", ConfigValue(None, _share, "The share of each best response that is taken.")
    )
    return config


def _distributed() -> Any:
    config = subsystem_options()
    config.declare(
        "rho",
        ConfigValue(
            None,
            finite_positive,
            "The first penalty: the cost of a mismatch as large as the variable, times two.",
        ),
    )
    return config


def newton_options() -> Any:
    config = _distributed()
    config.declare(
        "realtime", ConfigValue(0, _steps, "End a warm solve after at most this many whole steps.")
    )
    return config


def _accelerated() -> Any:
    config = _distributed()
    config.declare(
        "acceleration",
        ConfigValue("auto", In(["auto", "newton", "anderson", "none"]), "How to speed it up."),
    )
    return config


def ellada_options() -> Any:
    config = _accelerated()
    config.declare(
        "variant", ConfigValue("ellada", In(["ell", "ella", "ellada"]), "Which algorithm.")
    )
    return _with(config, preset=_PRESET)


def _with(config: Any, **options: tuple[Any, Any, str]) -> Any:
    for name, (default, domain, description) in options.items():
        config.declare(name, ConfigValue(default, domain, description))
    return config


def _above_one(setting: Any) -> float:
    if not finite_positive(setting) > 1:
        raise ValueError("Expected a number above 1")
    return float(setting)


def _not_negative(setting: Any) -> float:
    return 0.0 if setting == 0 else finite_positive(setting)


def _periods(setting: Any) -> dict[Any, int]:
    return {name: int(PositiveInt(period)) for name, period in dict(setting).items()}


_PRESET = ("default", In(["default", "paper"]), "Our settings, or the published ones.")
_STOP = (None, finite_positive, "The published stopping test, which proves no optimum.")
_ON_EDGES = {
    "preset": _PRESET,
    "stop_below": _STOP,
    "blocks": (None, None, "Lists of the subsystems that solve at the same time."),
    "growth": (None, _above_one, "The factor by which the penalty rises."),
}
_ANY_EDGES = ("preset", "stop_below", "growth", "penalty_rule")
#: Each scheme of ADMM, with the options that not all take.
SCHEMES = {
    "consensus": (),
    "multiblock": (*_ANY_EDGES, "startup", "blocks"),
    "decoupled": (*_ANY_EDGES, "startup"),
    "bipartite_jacobi": _ANY_EDGES,
    "jacobi": (*_ANY_EDGES, "damping"),
    "proximal_jacobi": (*_ANY_EDGES, "damping", "proximal"),
    "variable_blocks": ("preset", "stop_below", "damping"),
    "averaging": (),
}


def admm_options() -> Any:
    return _with(
        _accelerated(),
        scheme=("consensus", In(list(SCHEMES)), "Who solves when, and against what."),
        penalty_rule=(None, In(["constant", "increase", "primal", "primal_dual"]), "How it moves."),
        startup=(False, Bool, "Whether to sweep with frozen multipliers first."),
        proximal=(None, finite_positive, "The weight of the last iterate, over the penalty."),
        damping=(None, _share, "The share of each step that is taken."),
        **_ON_EDGES,
    )


def check_admm(config: Any) -> None:
    scheme, defaults = config.scheme, admm_options()
    for other, names in SCHEMES.items():
        for name in (n for n in names if n not in SCHEMES[scheme] and config[n] != defaults[n]):
            raise ValueError(
                f"scheme='{scheme}' has no use for {name}=. Leave it out, or choose "
                f"scheme='{other}'."
            )
    on_edges = "penalty_rule" in SCHEMES[scheme]
    if scheme != "consensus" and config.acceleration not in ("auto", "none", "newton" * on_edges):
        raise ValueError(
            f"scheme='{scheme}' has no acceleration='{config.acceleration}'. Use "
            "scheme='consensus'."
        )


def lagrangian_options() -> Any:
    return _with(
        _distributed(),
        acceleration=("auto", In(["auto", "newton", "none"]), "When Newton steps are taken."),
        scheme=("direct", In(["direct", "decoupled"]), "Whether a node is put on each edge."),
        order=("cyclic", In(["cyclic", "sample", "choices"]), "Of the blocks in a sweep."),
        seed=(0, NonNegativeInt, "For the random orders."),
        relax=(None, In(["algebraic", "bounds", "both"]), "What else is priced, and not enforced."),
        **_ON_EDGES,
    )


def check_lagrangian(config: Any) -> None:
    if config.relax and config.acceleration == "newton":
        raise ValueError("Newton steps need the subsystems' own rows to hold. Leave out relax=.")
    if config.scheme == "decoupled" and (config.blocks is not None or config.order != "cyclic"):
        raise ValueError("With scheme='decoupled' all solve at once. Leave out blocks= and order=.")


def _on_inputs() -> Any:
    return _with(
        subsystem_options(max_iter=500),
        inputs=(None, None, "The variables that the subsystems decide."),
        acceleration=("auto", In(["auto", "subspace", "none"]), "How steps are combined."),
        stop_below=_STOP,
    )


def cooperative_options() -> Any:
    return _with(
        _on_inputs(),
        scheme=("auto", In(["auto", "convex", "gradient_projection"]), "Each subsystem's step."),
        neighborhoods=(None, None, "Lists of the subsystems that exchange plans all the time."),
        exchange_every=(None, PositiveInt, "The samples between the neighbourhoods' exchanges."),
        periods=(None, _periods, "Slow subsystems to the samples over which they hold inputs."),
    )


def prediction_options() -> Any:
    return _with(
        _on_inputs(), gamma=(None, _not_negative, "The first weight of the proximal term.")
    )
