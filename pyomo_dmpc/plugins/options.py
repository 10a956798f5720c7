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
    # IDAES sets this on every solver that it makes. No file is written, so it has no effect.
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


def admm_options() -> Any:
    config = _distributed()
    config.declare(
        "acceleration",
        ConfigValue("auto", In(["auto", "newton", "anderson", "none"]), "How to speed it up."),
    )
    return config


def ellada_options() -> Any:
    config = admm_options()
    config.declare(
        "variant", ConfigValue("ellada", In(["ell", "ella", "ellada"]), "Which algorithm.")
    )
    config.declare(
        "preset",
        ConfigValue("default", In(["default", "paper"]), "Our settings, or the published ones."),
    )
    return config
