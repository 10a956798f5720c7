"""The options of the Lyapunov solvers, and which analysis takes which."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike
from pyomo.common.config import Bool, In, NonNegativeInt, PositiveInt

from pyomo_dmpc.coordination.options import PyomoOptions, executor, finite_positive, solver
from pyomo_dmpc.modeling.options import option, positive, refuse_unused

if TYPE_CHECKING:
    from pyomo_dmpc.lyapunov.function import Lyapunov

Setting = TypeVar("Setting")
#: The options that a choice needs, and the others that it takes.
NeededAndOptional = tuple[tuple[str, ...], tuple[str, ...]]

ANALYSES: dict[str, NeededAndOptional] = {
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
            *("controller", "samples", "max_iter"),
        ),
    ),
}
METHODS: dict[str, NeededAndOptional] = {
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


def required(setting: Setting | None) -> Setting:
    """An option that the chosen analysis or method needs, so that it has been checked to be set."""
    assert setting is not None
    return setting


def _at_least_zero(setting: Any) -> float:
    return positive(setting, "It", or_zero=True)


def _one_or_more(domain: Callable[[Any], float]) -> Callable[[Any], float | list[float]]:
    return lambda given: [*map(domain, given)] if hasattr(given, "__iter__") else domain(given)


@dataclass(frozen=True)
class LyapunovOptions(PyomoOptions):
    lyapunov: "Lyapunov | None" = option(None, None, "The function, if the model has several.")
    seed: int = option(0, NonNegativeInt, "Of all that is random.")

    def _check_choice(self, choice: str, table: Mapping[str, NeededAndOptional]) -> None:
        chosen = getattr(self, choice)
        for declared in fields(self):
            if declared.name in table[chosen][0] and getattr(self, declared.name) is None:
                description = declared.metadata["description"]
                raise ValueError(f"{choice}='{chosen}' needs {declared.name}=. {description}")
        takes = {name: (*needed, *optional) for name, (needed, optional) in table.items()}
        refuse_unused(self, choice, takes)


@dataclass(frozen=True)
class BilevelOptions(LyapunovOptions):
    analysis: str = option("decay_rate", In(list(ANALYSES)), "What to find.")
    level: float | list[float] | None = option(
        None, _one_or_more(finite_positive), "The set is V <= level."
    )
    radius: float | None = option(
        None, finite_positive, "The set is the smallest that holds this ball."
    )
    rate: float | list[float] | None = option(
        None, _one_or_more(_at_least_zero), "The decay rate that must be achieved."
    )
    alpha: float = option(1.0, finite_positive, "The decay is -dV/dt >= rate V^alpha.")
    ball: float | None = option(
        None, finite_positive, "The radius that is left out around the centre."
    )
    time_constant: float | None = option(
        None, finite_positive, "V must be able to decay this fast."
    )
    uncertainty: float = option(1.0, finite_positive, "The mean square of the scaled disturbances.")
    correction: float = option(
        1.0, finite_positive, "How much more V rises under a real controller."
    )
    design: Any = option(None, None, "The variables that a flexible design chooses.")
    capital_cost: Any = option(None, None, "An expression of the design.")
    operating_cost: Any = option(None, None, "An expression at a time point.")
    specifications: Any = option(None, None, "Values or ranges at the steady state.")
    controller: Callable[[Any], Any] | None = option(
        None, None, "Builds the Controller that is simulated."
    )
    samples: int = option(20, PositiveInt, "The disturbance signals for each design.")
    max_iter: int = option(8, PositiveInt, "The most designs in the correction loop.")
    tol: float = option(1e-4, finite_positive, "The relative gap between the value and the bound.")
    subsolver: Any = option("scip_direct", solver, "Any Pyomo solver, or its name.")
    subsolver_options: dict[str, Any] | None = option(None, dict, "Options for the subsolver.")
    complementarity: str = option("auto", In(["auto", "sos1", "bigm", "hull"]), "The inner form.")

    def __post_init__(self) -> None:
        self._check_choice("analysis", ANALYSES)


@dataclass(frozen=True)
class StochasticOptions(LyapunovOptions):
    method: str = option("offline", In(list(METHODS)), "Sample average, or stochastic steps.")
    rate: float | None = option(None, finite_positive, "The decay rate that must be achieved.")
    radius: float = option(1.0, finite_positive, "Of the ball of starting states.")
    stage_cost: Any = option(None, None, "An expression at a time point.")
    tol: float | None = option(None, finite_positive, "What counts as optimal.")
    max_iter: int | None = option(None, PositiveInt, "The most iterations.")
    samples: int | ArrayLike = option(
        100, None, "How many starting states, or the states themselves."
    )
    horizon: float | None = option(None, finite_positive, "The length of each scenario.")
    nodes: int = option(9, PositiveInt, "The Gauss points of each scenario.")
    terminal: bool = option(True, Bool, "Whether a scenario must end at the centre.")
    subsolver: Any = option("dmpc.ellada", solver, "Solves the scenarios.")
    subsolver_options: dict[str, Any] | None = option(None, dict, "Options for the subsolver.")
    workers: int | None = option(None, PositiveInt, "The number of workers.")
    executor: Any = option(None, executor, "Where the scenarios live.")
    gradient: str = option("corrected", In(["corrected", "printed"]), "Of the moving set.")
    step: float | None = option(None, finite_positive, "The first step size.")

    def __post_init__(self) -> None:
        self._check_choice("method", METHODS)
