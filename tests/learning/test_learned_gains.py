"""Dissipativity learning, against its invariants and the thesis's reactors."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from learning_models import linear, plant
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar
from scipy.integrate import quad

import pyomo_dmpc as dmpc
from dmpc_flowsheets import oscillatory_reactor, polymerization_reactor, two_phase_reactor
from pyomo_dmpc.learning.dissipativity.regions import REGIONS, basis, bi_exponential
from pyomo_dmpc.learning.dissipativity.synthesis import Synthesis

PRINTED = {
    "P": ([[-0.3033, 0.1631], [0.1479, -2.3213]], 0, 0),
    "PI": ([[-0.4035, 0.6516], [0.2325, -3.7077]], [[1.7731, 2.8824], [-0.9406, 0.004]], 0),
    "PID": (
        [[-1.1632, 0.493], [1.7109, -2.9244]],
        [[1.4628, 7.3509], [-0.6166, 0]],
        [[-0.8131, 5.0374], [11.1784, -18.996]],
    ),
}
DISTURBANCES = np.random.default_rng(0).standard_normal((360, 2))


def steady(m, names):
    return [m.component(name)[0].value for name in names.split()]


def test_the_steady_states():
    assert steady(polymerization_reactor(), "Cm Ci T Tj D0 D1") == pytest.approx(
        [7.790826, 0.1005911, 329.5939, 296.6599, 3.109471e-4, 20.94255], rel=1e-6
    )
    assert steady(oscillatory_reactor(), "density ethylene oxide T") == pytest.approx(
        [0.998893, 0.0649441, 0.00949127, 1.001108], rel=1e-6
    )
    assert steady(two_phase_reactor(), "MV ML yA xA xB T NA NC") == pytest.approx(
        [12834.25, 12812.89, 0.7157887, 0.2378948, 0.6766667, 341.50882, 135.4606, 14.2106],
        rel=4e-6,
    )


@pytest.mark.parametrize(
    ("terms", "index"), [(None, 18.608), ("P", 2.6378), ("PI", 2.5956), ("PID", 3.7286)]
)
def test_the_two_phase_oracle(terms, index):
    """The printed gains act continuously, so they are equations of the model."""
    P, I, D = (np.broadcast_to(gain, (2, 2)) for gain in PRINTED.get(terms, (0, 0, 0)))  # noqa: E741
    m = two_phase_reactor(samples=1)
    m.del_component(m.u_held)
    m.given, m.total = (
        pyo.Var([1, 2], m.time, initialize=0),
        pyo.Var([0, 1, 2], m.time, initialize=0),
    )
    m.growth = DerivativeVar(m.total, wrt=m.time)
    m.total[:, 0].fix()
    # These rows only make the integrals states. The simulation reads the derivatives.
    m.steps = pyo.ConstraintList()
    for i, (start, end) in product(range(3), pairwise(m.time)):
        m.steps.add(m.total[i, end] == m.total[i, start] + (end - start) * m.growth[i, end])
    for (i, t), row in m.balance.items():
        swap = {id(m.d[j]): m.given[j, t] for j in (1, 2)}
        m.balance[i, t] = replace_expressions(row.expr, swap)

    @m.Constraint([0, 1, 2], m.time)
    def integrals(m, i, t):
        return m.growth[i, t] == (m.y[i, t] if i else sum(v**2 for v in [*m.y[:, t], *m.u[:, t]]))

    @m.Constraint([1, 2], m.time)
    def law(m, i, t):
        slopes = m.dyA[t] / 0.001, m.dT[t] / 0.5
        return m.u[i, t] == sum(
            P[i - 1, j] * m.y[j + 1, t]
            + I[i - 1, j] / 3600 * m.total[j + 1, t]
            + D[i - 1, j] * slopes[j]
            for j in (0, 1)
        )

    def disturb(t, _):
        return {f"given[{j + 1},*]": DISTURBANCES[round(t / 10) % 360, j] for j in (0, 1)}

    data = dmpc.excite(m, 1, 360, inputs=m.given, start={}, amplitude=0, feedback=disturb)
    assert data["total[0,*]"].iloc[-1] / 3600 == pytest.approx(index, rel=3e-5)


def disturbed(m, laws, steps, seed=7):
    """Fresh disturbances of another kind than the data's: a new level every five samples."""
    times = np.arange(0, steps, 5) * m.time.get_finite_elements()[1]
    levels = np.random.default_rng(seed).standard_normal((len(m.d), len(times)))
    mismatch = {f"d[{i}]": dict(zip(times, levels[i - 1], strict=True)) for i in m.d}
    return dmpc.compare(laws, steps, mismatch=mismatch).to_frame()["cost"].tolist()


@pytest.mark.parametrize(
    ("build", "step", "signal", "terms", "gain"),
    [
        (two_phase_reactor, 2, "cosines", "P", 0.6),
        (polymerization_reactor, 0.02, "wiener", "P", 0.9),
    ],
)
def test_a_learned_gain_beats_the_open_loop(build, step, signal, terms, gain):
    m = build(samples=1, sample_time=step)
    data = dmpc.excite(m, 300, 60, outputs=m.y, disturbances=m.d, amplitude=1, signal=signal)
    law = dmpc.learn_pid(data, m.y, m.u, m.d, terms, components=range(1, 7))
    assert law.beats_open_loop and "linear model of the data" in law.message
    assert law.trials["cost"].idxmin() == (law.region, law.components)
    opened, closed = disturbed(m, [dmpc.FeedbackController(m, given) for given in (None, law)], 400)
    assert closed < gain * opened


def test_tracking_a_periodic_reference():
    m = oscillatory_reactor(samples=1, sample_time=0.02)
    options = {"outputs": m.y, "disturbances": m.d, "signal": "smooth"}
    data = dmpc.excite(m, 300, 50, amplitude={m.u: 0.4, m.d: 1}, tracking={m.u: 0.4}, **options)
    law = dmpc.learn_pid(data, m.y, m.u, m.d, "PI", plant=m, region="pca")
    assert law.beats_open_loop and law.I.any() and not law.D.any()
    wave = dmpc.FeedbackController(m, lambda t, _: {m.u[2, :]: 0.5 * np.sin(2 * t)}, outputs=m.y)
    reference = dmpc.simulate(wave, 200).to_frame()[["y[1,*]", "u[1,*]", "u[2,*]"]]
    errors = []
    for given in (None, law):
        controller = dmpc.FeedbackController(m, given, setpoints=reference)
        frame = dmpc.simulate(controller, 200, mismatch={"d": 1.0}).to_frame()
        errors.append(np.sum((frame[reference.columns] - reference).to_numpy() ** 2))
    assert errors[1] < 0.9 * errors[0]


def lag(effect):
    return plant(lambda x, u, d: [d[0] + effect * u[0] - x[0]], [0], theta=[0])


@cache
def lag_data(effect=3.0):
    return dmpc.excite(lag(effect), 100, 30, disturbances="theta", amplitude=1, signal="cosines")


def learn(data=None, terms="P", **options):
    options = {"region": "pca"} | options
    return dmpc.learn_pid(
        lag_data() if data is None else data, "x1", "u1", "theta[0]", terms, **options
    )


def test_a_gain_that_does_not_help_is_reported(caplog):
    law = learn(lag_data(0.0), plant=lag(0.0))
    assert not law.beats_open_loop and "NOT shown to beat" in law.message
    assert law.message in caplog.text
    assert learn().beats_open_loop and not learn(gain_bounds={"P": (0.1, None)}).beats_open_loop


def test_units_and_offsets_do_not_change_the_design():
    data = lag_data().copy()
    data["x1[*]"], data["time"] = 300 + 20 * data["x1[*]"], 60 * data["time"]
    data["u1[*]"] += 5
    ours, scaled = (
        learn(terms="PID", components=3),
        learn(data, "PID", components=3, scale={"x1": 20}),
    )
    gains = [20 * scaled.P, 1200 * scaled.I, scaled.D / 3]
    assert np.ravel(gains) == pytest.approx(np.ravel([ours.P, ours.I, ours.D]), rel=2e-2, abs=1e-3)


@pytest.mark.parametrize("region", ["pca", "ica"])
def test_the_invariants_of_the_synthesis(region):
    w = lag_data()[["theta[0]", "u1[*]", "x1[*]"]].to_numpy().reshape(100, -1, 3)
    moments = w.transpose(0, 2, 1) @ w
    moments /= np.trace(moments, axis1=1, axis2=2)[:, None, None]
    samples, objectives = np.tensordot(moments, basis(3), ((1, 2), (1, 2))), []
    synthesis, free = Synthesis((1, 1, 1), 1, 11, region == "pca"), np.full((1, 1), np.inf)
    for confidence in (0.5, 0.7, 0.9):
        enclosure = REGIONS[region](samples, 5 if region == "pca" else 4, confidence, 0)
        design = synthesis.run(enclosure, np.zeros((1, 1)), -free, free)
        loop = np.array([[1, 0], [0, design.gain[0, 0]], [0, 1]])
        slack = loop.T @ (design.supply + np.diag([-design.beta, 1, 1])) @ loop
        assert np.linalg.eigvalsh(slack).max() < 1e-6
        assert np.linalg.eigvalsh(design.supply[:2, :2]).min() > -1e-6
        assert enclosure.lowest(np.tensordot(basis(3), design.supply, 2)) > -1e-6
        assert np.diff(design.objectives).max() < 1e-5
        assert region == "ica" or np.mean(np.tensordot(moments, design.supply, 2) > 0) >= confidence
        objectives.append(design.objectives[0])
    assert np.diff(objectives).min() > -1e-6


def test_each_fitted_density_is_standard_and_the_likeliest():
    random, (right, left) = np.random.default_rng(0), np.sin(np.pi / 4 + np.array([-0.3, 0.3]))
    tails = np.where(random.uniform(size=20_000) < right / (right + left), right, -left)
    drawn = np.sqrt(2) * np.sin(0.3) + tails * random.exponential(size=20_000)
    peak, above, below = (fit[0] for fit in bi_exponential(drawn[:, None]))
    assert [above, below] == pytest.approx([right, left], abs=0.02)

    def moment(x, power):
        return x**power * np.exp(-max((x - peak) / above, (peak - x) / below)) / (above + below)

    found = [quad(moment, -40, 40, (power,), points=[peak])[0] for power in range(3)]
    assert found == pytest.approx([1, 0, 1], abs=1e-6)


def test_a_set_that_allows_no_supply_rate_is_an_error():
    data = dmpc.excite(linear([[-1]], [[1, 1]]), 60, 10, amplitude=1, signal="wiener")
    with pytest.raises(ValueError, match="no supply rate fits.*fewer components"):
        dmpc.learn_pid(data, "x1", "u1", "u2", region="ica", components=6, confidence=1)


def test_runs_must_start_at_rest():
    data = dmpc.excite(lag(1), 30, 5, disturbances="theta", amplitude=1, start={"x1": (-1, 1)})
    with pytest.raises(ValueError, match="'x1.*' does not start at one steady value"):
        learn(data, center={"u1": 0, "theta[0]": 0})
