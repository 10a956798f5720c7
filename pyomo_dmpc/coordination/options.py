"""The options of every solver. They stand apart, so that no numerics load with them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any

from pyomo.common.config import Bool, In, NonNegativeInt, PositiveFloat, PositiveInt

from pyomo_dmpc.modeling.options import option, refuse_unused

#: What ``realtime=True`` stands for. The second step is only taken if the first leaves an error.
_REAL_TIME_STEPS = 2


def finite_positive(setting: Any) -> float:
    number = float(PositiveFloat(setting))
    if not number < float("inf"):
        raise ValueError("Expected a finite, positive number")
    return number


def finite_not_negative(setting: Any) -> float:
    return 0.0 if setting == 0 else finite_positive(setting)


def solver(setting: Any) -> Any:
    if not isinstance(setting, str) and not hasattr(setting, "solve"):
        raise ValueError("Expected the name of a Pyomo solver, or a solver object")
    return setting


def executor(setting: Any) -> Any:
    if setting not in ("serial", "processes", "mpi") and not hasattr(setting, "wait_for_workers"):
        raise ValueError("Expected 'serial', 'processes', 'mpi' or a dask.distributed Client")
    return setting


def _share(setting: Any) -> float:
    if not 0 < float(setting) <= 1:
        raise ValueError("Expected a number above 0 and at most 1")
    return float(setting)


def _above_one(setting: Any) -> float:
    if not finite_positive(setting) > 1:
        raise ValueError("Expected a number above 1")
    return float(setting)


def _function(setting: Any) -> Any:
    if not callable(setting):
        raise ValueError("Expected a function that takes one iteration's record")
    return setting


def _steps(setting: Any) -> int:
    return _REAL_TIME_STEPS if setting is True else int(NonNegativeInt(setting))


def _periods(setting: Any) -> dict[Any, int]:
    return {name: int(PositiveInt(period)) for name, period in dict(setting).items()}


#: The domains and descriptions of the options that several solvers have.
_ITERATIONS = NonNegativeInt, "The most iterations."
_INPUTS = None, "The variables that the subsystems decide."
_PRESET = In(["default", "paper"]), "Our settings, or those of the method's source."
_STOP_BELOW = finite_positive, "The published stopping test, which proves no optimum."
_ACCELERATION = (
    In(["auto", "newton", "anderson", "none"]),
    "Newton steps of the coordinator, Anderson acceleration, or plain steps.",
)


@dataclass(frozen=True)
class PyomoOptions:
    """Those that Pyomo declares for all its solvers."""

    tee: list[IO[str]] = field(default_factory=list)
    threads: int | None = None
    time_limit: float | None = None
    load_solutions: bool = True
    raise_exception_on_nonoptimal_result: bool = True


@dataclass(frozen=True)
class NlpOptions(PyomoOptions):
    tol: float = option(1e-6, finite_positive, "The largest KKT error that counts as optimal.")
    max_iter: int = option(2000, *_ITERATIONS)
    warmstart: bool = option(
        True, Bool, "Start from the multipliers of this solver object's last solve."
    )
    #: Whether the last iterate is loaded even after a failure. Only ``use_as_ipopt`` declares it.
    keep_last_point: bool = False


@dataclass(frozen=True)
class IpoptOptions(NlpOptions):
    max_iter: int = option(3000, *_ITERATIONS)
    #: Ipopt's own.
    solver_options: dict[str, Any] = field(default_factory=dict)
    #: IDAES sets this on every solver that it makes. Only its ``scale_model`` has an effect.
    writer_config: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class DistributedOptions(NlpOptions):
    executor: Any = option(None, executor, "Where the subsystems live.")
    workers: int | None = option(None, PositiveInt, "The number of workers.")
    callback: Callable[[dict[str, Any]], Any] | None = option(
        None, _function, "Gets each iteration's record. Returning True stops the run."
    )
    subsolver: Any = option("dmpc.ipopt", solver, "Any Pyomo solver, or its name.")
    subsolver_options: dict[str, Any] | None = option(None, dict, "Options for the subsolver.")


@dataclass(frozen=True)
class NoncooperativeOptions(DistributedOptions):
    max_iter: int = option(100, *_ITERATIONS)
    inputs: Any = option(None, *_INPUTS)
    damping: float | None = option(None, _share, "The share of each best response that is taken.")


@dataclass(frozen=True)
class ConsensusOptions(DistributedOptions):
    rho: float | None = option(
        None,
        finite_positive,
        "The initial penalty in rho/2 (mismatch / scale)^2. By default it follows the cost.",
    )


@dataclass(frozen=True)
class NewtonOptions(ConsensusOptions):
    realtime: int = option(0, _steps, "End a warm solve after at most this many full Newton steps.")


@dataclass(frozen=True)
class ElladaOptions(ConsensusOptions):
    acceleration: str = option("auto", *_ACCELERATION)
    variant: str = option(
        "ellada",
        In(["ell", "ella", "ellada"]),
        "With exact solves (ell), inexact ones (ella), or accelerated too (ellada).",
    )
    preset: str = option("default", *_PRESET)


@dataclass(frozen=True)
class NetworkOptions(ConsensusOptions):
    """For the methods that can keep a multiplier for each edge between two subsystems."""

    acceleration: str = option("auto", *_ACCELERATION)
    preset: str = option("default", *_PRESET)
    stop_below: float | None = option(None, *_STOP_BELOW)
    blocks: Any = option(None, None, "Lists of the subsystems that solve at the same time.")
    growth: float | None = option(None, _above_one, "The factor by which the penalty rises.")


_ON_EDGES = ("preset", "stop_below", "growth", "penalty_rule")
#: Each scheme of ADMM, with the options that not all take.
SCHEMES = {
    "consensus": (),
    "multiblock": (*_ON_EDGES, "startup", "blocks"),
    "decoupled": (*_ON_EDGES, "startup"),
    "bipartite_jacobi": _ON_EDGES,
    "jacobi": (*_ON_EDGES, "damping"),
    "proximal_jacobi": (*_ON_EDGES, "damping", "proximal"),
    "variable_blocks": ("preset", "stop_below", "damping"),
    "averaging": (),
}


@dataclass(frozen=True)
class AdmmOptions(NetworkOptions):
    scheme: str = option(
        "consensus",
        In(list(SCHEMES)),
        "The order in which the subsystems solve: see the manual on networks.",
    )
    penalty_rule: str | None = option(
        None,
        In(["constant", "increase", "primal", "primal_dual"]),
        "When the penalty changes: never, always, or by one or both residuals.",
    )
    startup: bool = option(False, Bool, "Whether to sweep with frozen multipliers first.")
    proximal: float | None = option(
        None, finite_positive, "The weight of the proximal term, as a multiple of the penalty."
    )
    damping: float | None = option(None, _share, "The share of each step that is taken.")

    def __post_init__(self) -> None:
        refuse_unused(self, "scheme", SCHEMES)
        allowed = ["auto", "none", "newton"] if self.is_on_edges else ["auto", "none"]
        if self.scheme != "consensus" and self.acceleration not in allowed:
            raise ValueError(
                f"scheme='{self.scheme}' has no acceleration='{self.acceleration}'. Use "
                "scheme='consensus'."
            )

    @property
    def is_on_edges(self) -> bool:
        return self.scheme not in ("consensus", "variable_blocks", "averaging")


@dataclass(frozen=True)
class LagrangianOptions(NetworkOptions):
    acceleration: str = option(
        "auto", In(["auto", "newton", "none"]), "When Newton steps are taken."
    )
    scheme: str = option(
        "direct", In(["direct", "decoupled"]), "Whether a node is put on each edge."
    )
    order: str = option(
        "cyclic",
        In(["cyclic", "sample", "choices"]),
        "The blocks of a sweep in order, shuffled (sample), or drawn (choices).",
    )
    seed: int = option(0, NonNegativeInt, "For the random orders.")
    relax: str | None = option(
        None,
        In(["algebraic", "bounds", "both"]),
        "Which constraints of a DAE are moved into the Lagrangian as well.",
    )

    def __post_init__(self) -> None:
        if self.relax and self.acceleration == "newton":
            raise ValueError(
                "Newton steps need the subsystems' own rows to hold. Leave out relax=."
            )
        if self.scheme == "decoupled" and (self.blocks is not None or self.order != "cyclic"):
            raise ValueError(
                "With scheme='decoupled' all solve at once. Leave out blocks= and order=."
            )


@dataclass(frozen=True)
class PlanningOptions(DistributedOptions):
    """For the methods in which each subsystem optimises its own inputs."""

    max_iter: int = option(500, *_ITERATIONS)
    inputs: Any = option(None, *_INPUTS)
    acceleration: str = option("auto", In(["auto", "subspace", "none"]), "How steps are combined.")
    stop_below: float | None = option(None, *_STOP_BELOW)


@dataclass(frozen=True)
class CooperativeOptions(PlanningOptions):
    scheme: str = option(
        "auto",
        In(["auto", "convex", "gradient_projection"]),
        "Whether a subsystem solves its convex problem, or takes a projected step.",
    )
    neighborhoods: Any = option(
        None, None, "Lists of the subsystems that exchange plans all the time."
    )
    exchange_every: int | None = option(
        None, PositiveInt, "The samples between the neighbourhoods' exchanges."
    )
    periods: dict[Any, int] | None = option(
        None, _periods, "{subsystem: the number of samples for which it holds its inputs}."
    )


@dataclass(frozen=True)
class PredictionOptions(PlanningOptions):
    """For interaction prediction."""

    gamma: float | None = option(
        None, finite_not_negative, "The initial weight of the proximal term."
    )
