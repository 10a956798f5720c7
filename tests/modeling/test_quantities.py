"""Values with units, and markers of bad readings."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

from pyomo_dmpc.modeling.data.quantities import in_units_of, is_sentinel

pint = pytest.importorskip("pint")
units = pyo.units


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time [min]")
    m.level, m.T = pyo.Var(m.t, units=units.m), pyo.Var(m.t, units=units.K)
    m.warmth, m.bare = pyo.Var(doc="temperature [degC]"), pyo.Var()
    m.height = pyo.Param(initialize=250, units=units.mm, mutable=True)
    m.number = pyo.Param(initialize=3, mutable=True)
    m.area = pyo.Expression(m.t, rule=lambda m, t: m.level[t] ** 2)
    return m


def test_values_are_converted(m):
    for value, component, expected in [
        (0.8, m.level, 0.8),
        (np.array(2), m.level, 2),
        (80 * units.cm, m.level[0], 0.8),
        (1 * units.cm, m.level, 0.01),
        (2 * m.height, m.level, 0.5),
        (m.number, m.level, 3),
        (1 * units.km, m.height, 1e6),
        (2 * units.hour, m.t, 120),
        (50 * units.cm**2, m.area[0], 0.005),
        (pint.Quantity(20, "degC"), m.T, 293.15),
        (pint.Quantity(0, "degC"), m.T, 273.15),
        (300 * units.K, m.warmth, 26.85),
        (pint.UnitRegistry().Quantity(212, "degF"), m.T, 373.15),
        (pint.Quantity(40, "percent"), m.bare, 0.4),
    ]:
        assert in_units_of(value, component, "It") == pytest.approx(expected)


def test_a_difference_of_temperatures_has_no_offset(m):
    assert in_units_of(pint.Quantity(9, "degF"), m.T, "It", difference=True) == pytest.approx(5)
    assert in_units_of(5 * units.K, m.warmth, "It", difference=True) == pytest.approx(5)


def test_what_cannot_be_converted_is_named(m):
    for value, component in [
        (3 * units.kg, m.level),
        (3 * units.m, m.bare),
        (1 * units.m + 2 * units.cm, m.level),
        (m.bare, m.level),
        (m.level, m.level),
        ("3", m.level),
        (None, m.level),
        (object(), m.level),
        ([1, 2], m.level),
    ]:
        with pytest.raises(ValueError, match="^The limit is ") as caught:
            in_units_of(value, component, "The limit")
        assert "0x" not in str(caught.value)


def test_sentinels():
    assert is_sentinel([-9999, -999.25, 32767, -32768, np.float32(-9999.9), 1e30, -3.4e38]).all()
    assert not is_sentinel([0, -1, 999, 9998.9, 101325, np.nan]).any()
