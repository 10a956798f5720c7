"""The options that choose a split."""

from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, In, PositiveInt

_LINEAR = ("inputs", "outputs", "steady_state", "scale", "time_unit")
#: Each method, with the options that only it takes.
METHODS = {
    "auto": (),
    "units": (),
    "community": ("graph", "trajectories"),
    "time": (),
    "affinity": _LINEAR,
    "rtaga": (*_LINEAR, "time_scale"),
}


def split_options() -> Any:
    config = ConfigDict("dmpc.decompose")
    for name, (default, domain, description) in {
        "method": ("auto", In(list(METHODS)), "'auto' takes units where the model has them."),
        "subsystems": (None, None, "By hand: names to lists of blocks, Vars or Constraints."),
        "split": (None, None, "The path of a split that m.dmpc.save wrote."),
        "n_subsystems": (None, PositiveInt, "The number of subsystems."),
        "graph": ("variable", In(["variable", "constraint", "bipartite"]), "Of the communities."),
        "trajectories": (True, Bool, "Whether communities keep each variable's trajectory whole."),
        "inputs": (None, None, "The manipulated variables."),
        "outputs": (None, None, "The controlled variables."),
        "steady_state": (None, None, "Values of variables at the point of linearisation."),
        "scale": (None, None, "The sizes of deviations of inputs and outputs."),
        "time_unit": (None, None, "The unit in which affinities count time."),
        "time_scale": (None, None, "Of the RTAGA: one, or a list to sweep."),
    }.items():
        config.declare(name, ConfigValue(default, domain, description))
    return config


def check_together(options: Any) -> None:
    given = [name for name in ("subsystems", "split") if options[name] is not None]
    if len(given) > 1:
        raise ValueError("subsystems= and split= each give the whole split. Leave one out.")
    count = len(options.subsystems) if hasattr(options.subsystems, "items") else None
    if given and (options.method != "auto" or options.n_subsystems not in (None, count)):
        raise ValueError(f"{given[0]}= gives the whole split. Leave out method= and n_subsystems=.")
    defaults = split_options()
    for method, names in METHODS.items():
        # One call may serve several methods, so those that need no inputs and outputs allow them.
        for name in set(names) - {*METHODS[options.method], "inputs", "outputs"}:
            if options[name] is not None and str(options[name]) != str(defaults[name]):
                raise ValueError(
                    f"method='{options.method}' has no use for {name}=. Leave it out, or choose "
                    f"method='{method}'."
                )
