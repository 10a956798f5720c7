"""Linearisation, affinities and relative gains."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import block_diag
from support import close, decompose, snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import reactor_separator

UNITS = {"reactor1": "1", "reactor2": "2", "separator": "3"}
OUTPUTS = [f"{unit}.{state}[*]" for state in ("V", "T", "xB") for unit in UNITS]
SCALE = {f"{unit}.T[*]": 40 for unit in UNITS}


def as_printed(groups):
    """Each group as a sorted string of the thesis's symbols."""

    def symbol(name):
        unit, variable = name.removesuffix("[*]").split(".")
        flows = {"feed": "Ff", "outflow": "F", "product": "F"}
        return "FR" if variable == "recycle" else flows.get(variable, variable) + UNITS[unit]

    return {" ".join(sorted(map(symbol, [*inputs, *outputs]))) for inputs, outputs in groups}


def of_lags(gains, lags):
    """The plant whose transfer functions are gain / (lag s + 1)."""
    gains, lags = np.array(gains, float), np.array(lags, float)
    rows, columns = gains.shape
    B = np.tile(np.eye(columns), (rows, 1)) / lags.reshape(-1, 1)
    return dmpc.Linearization(np.diag(-1 / lags.ravel()), B, block_diag(*gains))


def tank():
    """h' = u - q, with q = 2 sqrt(h) given implicitly."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.h, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=3)
    m.q, m.dh = pyo.Var(m.t, initialize=1), DerivativeVar(m.h)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.u[t] - m.q[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] ** 2 == 4 * m.h[t])
    return m


@pytest.mark.parametrize(("wanted", "level"), [(None, 2.25), ({"h[*]": 4}, 4)])
def test_a_linearisation_in_closed_form(wanted, level):
    m = tank()
    before = snapshot(m)
    plant = dmpc.linearize(m, [m.u], [m.q], steady_state=wanted)
    assert plant.steady_state[m.h] == close(level)
    slopes = [matrix.item() for matrix in (plant.A, plant.B, plant.C, plant.D)]
    assert slopes == close([-(level**-0.5), 1, level**-0.5, 0])
    assert snapshot(m) == before


def test_the_affinity_groups_of_table_4_2():
    m = reactor_separator()
    decompose(m, method="affinity", outputs=OUTPUTS, scale=SCALE, time_unit=1 / 60)
    assert as_printed(m.dmpc.groups.values()) == {
        "Ff1 Q1 T1 xB1",
        "Ff2 Q2 Q3 T2 T3 xB2",
        "F1 V1 V2",
        "F2 F3 FR V3 xB3",
    }
    assert m.dmpc.modularity == pytest.approx(0.20892, abs=5e-6)


def test_affinities_of_table_4_1_and_a_negative_cycle():
    plant = dmpc.linearize(reactor_separator(), outputs=OUTPUTS, scale=SCALE)
    table = plant.affinity(1 / 60)
    assert table.max(axis=None) == 1
    assert table.loc["reactor1.V[*]", "reactor1.feed[*]"] == pytest.approx(0.492, abs=1e-3)
    assert table.loc["reactor1.T[*]", "separator.product[*]"] == 0
    with pytest.raises(ValueError, match="loop through '.*negative length.*shorter time_unit"):
        plant.affinity(1)


@pytest.mark.parametrize(
    ("time_scale", "groups", "modularity"),
    [
        (0.003, {"F1 Ff1 V1 xB1", "Ff2 xB2", "F2 V2", "FR xB3"}, 0.80896),
        (0.02, {"F1 Ff1 V1 xB1", "F2 Ff2 V2 xB2", "FR xB3"}, 0.73625),
        (0.04, {"F1 FR Ff1 V1 xB1 xB3", "F2 Ff2 V2 xB2"}, 0.64611),
    ],
)
def test_the_rtaga_groups(time_scale, groups, modularity):
    m = reactor_separator()
    row = dmpc.linearize(m, outputs=OUTPUTS).sweep([time_scale]).loc[time_scale]
    decompose(m, method="rtaga", outputs=OUTPUTS, time_scale=time_scale)
    expected = groups | {"F3 V3", "Q1 T1", "Q2 T2", "Q3 T3"}
    assert as_printed(m.dmpc.groups.values()) == as_printed(row.groups) == expected
    assert m.dmpc.modularity == row.modularity == pytest.approx(modularity, abs=5e-6)


def test_a_sweep_takes_the_groups_that_last_longest():
    m = reactor_separator()
    decompose(m, method="rtaga", outputs=OUTPUTS, time_scale=[0.003, 0.01, 0.015, 0.02, 0.04])
    assert (m.dmpc.time_scale, len(m.dmpc.groups)) == (0.015, 7)


def test_the_three_by_three_example():
    plant = of_lags([[-2, 1.5, 1], [1.5, -1, 2], [1, 2, 1.5]], [[10, 5, 1], [5, 1, 10], [1, 10, 5]])
    assert plant.rtaga(10).iloc[0].tolist() == pytest.approx([0.549, -0.026, 0.477], abs=5e-4)
    assert plant.rtaga(1).iloc[0].tolist() == pytest.approx([0.157, 0.039, 0.805], abs=5e-4)
    assert plant.pairing(7.9)["y1"] == "u3"
    assert plant.pairing(8.1)["y1"] == "u1"


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_relative_gains_sum_to_one_and_tend_to_their_limits(seed, n):
    random = np.random.default_rng(seed)
    gains, lags = random.normal(size=(n, n)), random.uniform(1, 10, (n, n))
    plant = of_lags(gains, lags)
    relative = plant.rtaga(2).to_numpy()
    assert np.allclose([relative.sum(axis=0), relative.sum(axis=1)], 1)
    assert np.allclose(of_lags(gains * 10.0 ** (3 * np.arange(n)), lags).rtaga(2), relative)
    for limit, gain in ((math.inf, gains), (0, gains / lags)):
        assert np.allclose(plant.rtaga(limit), gain * np.linalg.inv(gain).T)


def test_the_sensitivity_array_leaves_out_slower_paths():
    plant = dmpc.Linearization([[-1, 5], [5, -30]], np.eye(2))
    assert np.allclose(plant.rtaga(0), np.eye(2))
    assert np.allclose(plant.rtaga(1e-6), np.eye(2))


@pytest.mark.parametrize(
    ("plant", "time_scale", "message"),
    [
        (of_lags([[1, 2], [2, 4]], np.ones((2, 2))), 1, "singular.*'u1', 'u2'.*'y1', 'y2'"),
        (dmpc.Linearization([[0]], [[1]]), math.inf, "integrator.*finite time_scale"),
        (dmpc.Linearization([[2]], [[1]]), 1, "unstable pole at 2.*less than 0.5"),
        (dmpc.Linearization([[-1]], [[1]]), -1, "time_scale is -1"),
    ],
)
def test_where_there_is_no_relative_gain(plant, time_scale, message):
    with pytest.raises(ValueError, match=message):
        plant.rtaga(time_scale)


def test_a_model_without_inputs():
    with pytest.raises(ValueError, match="no inputs.*inputs=.*hold_input"):
        dmpc.linearize(tank())
