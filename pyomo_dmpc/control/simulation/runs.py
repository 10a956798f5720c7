"""The results of closed loops."""

from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.terms.named_expressions import expressions_named
from pyomo_dmpc.coordination.inspection import inspect_subsystems, subsystem_graph
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.tables import names_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.report.trace import Trace, summary

INTERRUPTED = "Interrupted."


class _Shown:
    """What one run and a comparison can both show. Matplotlib loads at first use."""

    _horizon: Horizon
    _traces: list[Trace]

    def plot(self, variables: Any = None) -> Any:
        """A matplotlib Figure of the trajectories, against their set points and bounds.

        ``variables`` lists components or names. By default the outputs and inputs are shown.
        """
        from pyomo_dmpc.report.plots import trajectories

        names = None
        if variables is not None:
            keys = variables if isinstance(variables, list | tuple) else [variables]
            horizon = self._horizon
            found = (expressions_named(horizon, key) or horizon.catalogue.all(key) for key in keys)
            names = [series.name for own in found for series in own]
        return trajectories(self._traces, names)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write one HTML file that needs nothing else, and return its path."""
        from pyomo_dmpc.report.page import closed_loop_page, write_page

        graph = subsystem_graph(inspect_subsystems(self._horizon.model))
        return write_page(path, closed_loop_page(self._traces, graph))

    def _repr_html_(self) -> str:
        from pyomo_dmpc.report.page import notebook_view

        return notebook_view(self._traces)

    def __repr__(self) -> str:
        return str(summary(self._traces).to_string())


class Run(_Shown):
    """The record of a closed loop. ``run[variable]`` is that variable's column.

    Attributes
    ----------
    stopped : str or None
        Why the run ended early, if it did.
    """

    def __init__(self, trace: Trace, horizon: Horizon) -> None:
        self._trace, self._traces, self._horizon = trace, [trace], horizon

    @property
    def stopped(self) -> str | None:
        return self._trace.stopped

    @stopped.setter
    def stopped(self, reason: str) -> None:
        self._trace.stopped = reason

    @property
    def cost(self) -> float:
        """What the controller was asked to minimise, on the plant's true path.

        It is the sum, over the steps, of the objective's terms in the first sample, centred on
        the set points if there are any, with move penalties and weighted soft bounds. An end cost
        counts once, where the run ends.
        """
        return float(np.sum(self._trace.column("cost")))

    @property
    def step_times(self) -> Array:
        """The seconds that the controller took in each step."""
        return self._trace.column("step_time")

    def to_frame(self) -> pd.DataFrame:
        """A row for each step, indexed by its time.

        The columns are the variables at that time and the inputs applied from it, by name; then
        ``NAME setpoint``, ``NAME measured``, ``NAME estimate`` and ``NAME bias`` where there
        are any; then ``cost``, ``step_time``, ``rounds``, ``kkt_error``, ``optimal`` and ``flags``;
        and ``penalties``, the part of the cost that is not the objective's, if there is one.
        """
        return self._trace.frame()

    def __getitem__(self, key: Any) -> pd.Series:
        frame, name = self.to_frame(), self._horizon.catalogue.name_or_key
        if len(expressions := expressions_named(self._horizon, key)) == 1:
            key = expressions[0].name
        with suppress(ValueError):
            # It may be a component of the plant, and not of the controller's model.
            (key,) = names_of([key])
        if isinstance(key, str) and key not in frame:
            quantity, _, kind = key.rpartition(" ")
            if f"{name(quantity)} {kind}" in frame:
                return frame[f"{name(quantity)} {kind}"]
        column = key if isinstance(key, str) and key in frame else name(key)
        if not isinstance(column, str) or column not in frame:
            raise KeyError(
                f"'{column}' was not recorded. Pass a variable to simulate in watch=, or choose "
                f"from {listed(frame.columns, 12)}."
            )
        return frame[column]


class Comparison(_Shown):
    """Several controllers in one scenario.

    Attributes
    ----------
    runs : dict
        Label -> ``Run``.
    """

    def __init__(self, runs: dict[Any, Run]) -> None:
        self.runs = runs
        self._traces = [run._trace for run in runs.values()]
        self._horizon = next(iter(runs.values()))._horizon

    def to_frame(self) -> pd.DataFrame:
        """A row for each controller.

        The columns are ``steps``, ``cost``, ``excess`` (its rise over the first controller's, as
        a share), the mean ``rounds`` and ``step_time``, and the number of ``flagged`` steps.
        """
        return summary(self._traces)
