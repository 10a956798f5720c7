"""The options that choose a split."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from pyomo.common.config import Bool, ConfigDict, In, PositiveInt

from pyomo_dmpc.modeling.options import configure, declare, option, refuse_unused, typed

_OF_LINEARISATION = ("steady_state", "scale", "time_unit")
#: Each method, with the options that only it takes. One call may serve several methods, so all of
#: them allow inputs and outputs.
METHODS = {
    "auto": (),
    "units": (),
    "community": ("graph", "trajectories"),
    "time": (),
    "affinity": _OF_LINEARISATION,
    "rtaga": (*_OF_LINEARISATION, "time_scale"),
}


@dataclass(frozen=True)
class SplitOptions:
    method: str = option("auto", In(list(METHODS)), "'auto' takes units where the model has them.")
    subsystems: Any = option(None, None, "By hand: names to lists of blocks, Vars or Constraints.")
    split: str | PathLike[str] | None = option(
        None, None, "The path of a split that m.dmpc.save wrote."
    )
    n_subsystems: int | None = option(None, PositiveInt, "The number of subsystems.")
    graph: str = option(
        "variable", In(["variable", "constraint", "bipartite"]), "Of the communities."
    )
    trajectories: bool = option(
        True, Bool, "Whether communities keep each variable's trajectory whole."
    )
    inputs: Any = option(None, None, "The manipulated variables.")
    outputs: Any = option(None, None, "The controlled variables.")
    steady_state: Any = option(None, None, "Values of variables at the point of linearisation.")
    scale: Any = option(None, None, "The sizes of deviations of inputs and outputs.")
    time_unit: float | None = option(None, None, "The unit in which affinities count time.")
    time_scale: Any = option(None, None, "Of the RTAGA: one, or a list to sweep.")

    def __post_init__(self) -> None:
        given = [name for name in ("subsystems", "split") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError("subsystems= and split= each give the whole split. Leave one out.")
        count = len(self.subsystems) if hasattr(self.subsystems, "items") else None
        if given and (self.method != "auto" or self.n_subsystems not in (None, count)):
            raise ValueError(
                f"{given[0]}= gives the whole split. Leave out method= and n_subsystems=."
            )
        refuse_unused(self, "method", METHODS)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "SplitOptions":
        return typed(cls, configure(declare(cls, ConfigDict()), keywords, "dmpc.decompose"))
