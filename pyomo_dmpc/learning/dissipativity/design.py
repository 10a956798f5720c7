"""Learn a gain for each number of components, and keep the one that does best in closed loop."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.laws import PID
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.dissipativity.experiment import Experiment, read_experiment
from pyomo_dmpc.learning.dissipativity.regions import REGIONS, basis
from pyomo_dmpc.learning.dissipativity.synthesis import GainAndSupply, Synthesis
from pyomo_dmpc.learning.dissipativity.validation import (
    FittedModelValidator,
    OpenLoopComparison,
    PlantValidator,
)
from pyomo_dmpc.modeling.data.tables import RecordTable
from pyomo_dmpc.modeling.options import one_of, pairs, positive, whole
from pyomo_dmpc.modeling.time.horizon import as_list
from pyomo_dmpc.nlp.threads import blas_threads
from pyomo_dmpc.report.terminal import progress_bar

logger = logging.getLogger("pyomo.dmpc")

#: So many scenarios choose the gain, and as many others judge it. They give a standard error.
_SCENARIOS = 8
#: A scenario puts this many runs end to end, so that a slowly unstable loop has time to show.
_RUNS_PER_SCENARIO = 12
#: The set's size is a quantile of the runs, by default at 90 %, which fewer runs cannot estimate.
_FEWEST_RUNS = 20
#: Each trial solves many semidefinite programs, so not every number of components is tried.
_MOST_TRIALS = 14
#: A direction of the samples with a smaller relative singular value is rounding, not a component.
_RANK_TOLERANCE = 1e-7
_SUFFIXES = {"P": "", "I": " integral", "D": "'"}


class LearnedPID(PID):
    """A ``PID`` from ``learn_pid``.

    Attributes
    ----------
    cost, open_loop_cost : float
        The mean of ``|y|^2 + |u|^2``, scaled, under disturbances that played no part in the choice.
    beats_open_loop : bool
        Whether the cost is lower, by more than 1 % plus twice the standard error over the
        scenarios.
    message : str
        That verdict, and what it was simulated on.
    region, components
        Those of the chosen set.
    trials : DataFrame
        By region and components: ``beta``, ``coverage`` and the ``cost`` on which it was chosen.
        NaN where the set has no supply rate that suits the first gain.
    beta : float
        The squared L2 gain that the supply rate claims. **It is no guarantee**: the runs are short,
        and the supply rate is free in the directions that the set leaves out.
    supply : DataFrame
        The matrix of the supply rate, in the scaled signals.
    coverage : float
        The share of the runs whose supply is not negative, as a true supply rate's always is.
    """

    _label = "learned PID"

    def __init__(
        self,
        experiment: Experiment,
        gains: Array,
        trials: pd.DataFrame,
        chosen: tuple[str, int],
        supply: pd.DataFrame,
        comparison: OpenLoopComparison,
    ) -> None:
        disturbances, inputs, outputs = experiment.roles
        super().__init__(outputs, inputs, *gains)
        steady = experiment.center[len(disturbances) :].tolist()
        self._center = dict(zip(inputs + outputs, steady, strict=True))
        self.trials, self.supply = trials, supply
        self.region, self.components = chosen
        self.beta = float(trials.at[chosen, "beta"])
        self.coverage = float(trials.at[chosen, "coverage"])
        self.cost, self.open_loop_cost = comparison.cost, comparison.open_loop_cost
        self.beats_open_loop, self.message = comparison.beats_open_loop, comparison.message

    def __repr__(self) -> str:
        return f"{self.message}\nP =\n{self.P}\nI =\n{self.I}\nD =\n{self.D}"


def learn_pid(
    data: Any,
    outputs: Any,
    inputs: Any,
    disturbances: Any,
    terms: str = "P",
    *,
    plant: Any = None,
    region: str | None = None,
    components: Any = None,
    confidence: float = 0.9,
    center: Any = None,
    scale: Any = None,
    gain_bounds: Any = None,
    first_gain: PID | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> LearnedPID:
    """Dissipativity learning control: an output feedback from runs that each start at rest.

    With the scaled deviations ``w = (d, u, y)``, each run gives ``G = integral(w w')``. A supply
    rate ``w'Sw`` must have ``trace(S G) >= 0`` on a convex set around those. The design alternates
    between ``S`` and the gain of ``u = K y`` to minimise ``beta + 0.1 |S|`` with::

        w'Sw <= beta |d|^2 - |u|^2 - |y|^2    for all d and y.

    That is done for several numbers of components of the set. Each gain is then simulated, at the
    data's time step, under the data's disturbances put end to end. The best is simulated again
    under others, and a warning says if it does not beat the open loop.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, chapters 13 and 14.

    Parameters
    ----------
    data : DataFrame with a column ``run``, or a list of DataFrames
        For tracking, deviations are from the columns ``NAME setpoint``.
    outputs, inputs, disturbances : lists of columns or components
    terms : {"P", "PI", "PD", "PID"}
    plant : ConcreteModel, optional
        To validate on. By default a linear model is fitted to the data for that.
    region : {"pca", "ica"}, optional
        A cone around principal components, or a polyhedron around independent ones. By default
        both.
    components : int or list, optional
        The numbers to try. By default up to 14, spread over all that are possible.
    confidence : float
        The share of the runs that the set holds.
    center, scale : dict, optional
        The steady value of each signal, by default that of the runs' first rows; and the deviation
        that costs 1, by default 1.
    gain_bounds : dict, optional
        ``"P"``, ``"I"`` or ``"D"`` -> ``(lower, upper)``, numbers or matrices in the model's units.
    first_gain : PID, optional
        By default zero, which suits a stable plant.
    """
    one_of(terms, ("P", "PI", "PD", "PID"), "terms")
    regions = list(REGIONS) if region is None else [one_of(region, REGIONS, "region")]
    if positive(confidence, "confidence") > 1:
        raise ValueError(f"confidence is {confidence}. Give a share, such as 0.9.")
    table = RecordTable(data)
    roles = table.columns(disturbances=disturbances, inputs=inputs, outputs=outputs)
    if not all(roles):
        raise ValueError("learn_pid needs outputs, inputs and disturbances. List one of each.")
    experiment = read_experiment(table, roles, center, scale)
    moments = experiment.moments(terms)
    moments = moments[np.trace(moments, axis1=1, axis2=2) > 0]
    if len(moments) < _FEWEST_RUNS:
        raise table.too_little(
            f"{len(moments)} runs, told apart by the column 'run', and this needs {_FEWEST_RUNS}"
        )
    units = _GainScaling(experiment, terms)
    limits = units.bounds(gain_bounds)
    first = np.clip(units.first(first_gain), *limits)
    validator = (
        FittedModelValidator(experiment) if plant is None else PlantValidator(experiment, plant)
    )
    samples = {name: _samples(moments, name) for name in regions}
    trials = [
        (name, count) for name in regions for count in _component_counts(components, samples[name])
    ]
    d, u, y = experiment.sizes
    # A polyhedron has two axes for each component. One more, of zeros, stands for the centre.
    axes = 2 * max(count for _, count in trials) + 1
    syntheses = {
        name: Synthesis((d, u, y * len(terms)), y, axes, is_ellipsoid=name == "pca")
        for name in regions
    }
    designs: dict[tuple[str, int], GainAndSupply] = {}
    with blas_threads(1), progress_bar("components", len(trials), progress) as advance:
        for name, count in trials:
            enclosure = REGIONS[name](samples[name], count, confidence, seed)
            if design := syntheses[name].run(enclosure, first, *limits):
                designs[name, count] = design
            advance()
        if not designs:
            raise ValueError(
                f"With {sorted({count for _, count in trials})} components, no supply rate fits "
                "both the data and the first gain. Try fewer components, a lower confidence, or a "
                "first_gain that stabilises the plant."
            )
        choosing, fresh = _scenarios(experiment, np.random.default_rng(seed))
        gains = np.array([units.per_time(design.gain) for design in designs.values()])
        costs = validator.costs(gains, choosing).mean(axis=1)
        best = int(np.argmin(costs))
        comparison = validator.compare_with_open_loop(gains[best], fresh)
    if not validator.is_trusted:
        logger.warning("%s Give plant=, or excite the plant more gently.", comparison.message)
    elif not comparison.beats_open_loop:
        logger.warning("%s Try other terms, gain_bounds, or more runs.", comparison.message)
    chosen = list(designs)[best]
    names = roles[0] + roles[1] + [name + _SUFFIXES[term] for term in terms for name in roles[2]]
    supply = pd.DataFrame(designs[chosen].supply, names, names)
    summary = _trial_table(trials, designs, costs, moments)
    return LearnedPID(experiment, gains[best] * units.physical, summary, chosen, supply, comparison)


def _trial_table(
    trials: list[tuple[str, int]],
    designs: dict[tuple[str, int], GainAndSupply],
    costs: Array,
    moments: Array,
) -> pd.DataFrame:
    rows = dict.fromkeys(trials, (np.nan, np.nan, np.nan))
    for (trial, design), cost in zip(designs.items(), costs, strict=True):
        coverage = float(np.mean(np.tensordot(moments, design.supply, 2) >= 0))
        rows[trial] = design.beta, coverage, cost
    index = pd.MultiIndex.from_tuples(trials, names=["region", "components"])
    return pd.DataFrame(list(rows.values()), index, ["beta", "coverage", "cost"])


def _samples(moments: Array, region: str) -> Array:
    """The moments as vectors. For the cone, each is divided by its own trace, as in (14.30)."""
    traces = np.trace(moments, axis1=1, axis2=2)[:, None]
    vectors = np.tensordot(moments, basis(moments.shape[1]), ((1, 2), (1, 2)))
    return np.asarray(vectors / (traces if region == "pca" else traces.mean()))


class _GainScaling:
    """The synthesis has scaled signals, time in durations of a run, and the terms side by side."""

    def __init__(self, experiment: Experiment, terms: str) -> None:
        _, inputs, outputs = np.split(experiment.scale, np.cumsum(experiment.sizes[:2]))
        self.physical = np.outer(inputs, 1 / outputs)
        self._terms = ["PID".index(term) for term in terms]
        #: What turns P, I and D from durations of a run into the model's unit of time.
        self._times = experiment.duration ** np.array([0.0, -1, 1])[:, None, None]

    def per_time(self, gain: Array) -> Array:
        """P, I and D, for scaled signals but the model's time."""
        gains = np.zeros((3, *self.physical.shape))
        gains[self._terms] = np.split(gain, len(self._terms), axis=1)
        return np.asarray(gains * self._times)

    def first(self, law: PID | None) -> Array:
        if law is not None and not (isinstance(law, PID) and law.P.shape == self.physical.shape):
            raise ValueError("first_gain must be a PID with the same outputs and inputs.")
        return self._scaled(0.0 if law is None else np.array([law.P, law.I, law.D]))

    def bounds(self, given: Any) -> tuple[Array, Array]:
        limits = np.full((3, *self.physical.shape, 2), [-np.inf, np.inf])
        for term, ends in pairs(given, "gain_bounds"):
            own = limits["PID".index(one_of(term, [*"PID"], "A key of gain_bounds"))]
            try:
                lower, upper = (np.array(end, float) for end in ends)
                # None has become NaN, which fmax and fmin replace.
                own[..., 0], own[..., 1] = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
                is_valid = (own[..., 0] <= own[..., 1]).all()
            except (TypeError, ValueError):
                is_valid = False
            if not is_valid:
                raise ValueError(
                    f"The gain_bounds of '{term}' are {ends!r}. Give (lower, upper): numbers, "
                    "None, or matrices with a row for each input."
                )
        return self._scaled(limits[..., 0]), self._scaled(limits[..., 1])

    def _scaled(self, gains: Any) -> Array:
        return np.hstack(list((gains / self._times / self.physical)[self._terms]))


def _component_counts(given: Any, samples: Array) -> list[int]:
    most = int(np.linalg.matrix_rank(samples - samples.mean(axis=0), rtol=_RANK_TOLERANCE))
    if given is None:
        if most <= _MOST_TRIALS:
            return list(range(1, most + 1))
        # Squares lie closer at the low end, where one more component changes the set most.
        return sorted({round(root**2) for root in np.linspace(1, most**0.5, _MOST_TRIALS)})
    listed = list(given) if isinstance(given, range | np.ndarray) else as_list(given)
    counts = sorted({whole(count, "A number of components") for count in listed or [None]})
    if counts[-1] > most:
        raise ValueError(
            f"components asks for {counts[-1]}, but the data has {most}. Ask for fewer."
        )
    return counts


def _scenarios(experiment: Experiment, random: np.random.Generator) -> list[Array]:
    """Two independent sets of scenarios, each from one half of the runs."""
    signals = [
        np.hstack([run[:, : experiment.sizes[0]], reference])
        for run, reference in zip(experiment.runs, experiment.references, strict=True)
    ]
    rows = round(_RUNS_PER_SCENARIO * experiment.duration / experiment.step)
    sets = []
    for half in np.array_split(random.permutation(len(signals)), 2):
        chain = np.vstack([signals[i] for i in half])
        sets.append(np.resize(chain, (_SCENARIOS, rows, chain.shape[1])))
    return sets
