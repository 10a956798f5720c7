"""CasADi expressions as Pyomo models for a global solver."""

import math

import casadi as ca
import pytest

from pyomo_dmpc.nlp.export import ScaledExport


def test_an_absolute_value_inside_another_function_has_bounds():
    x = ca.SX.sym("x")
    interval = ScaledExport(x, [-2], [1]).interval(ca.exp(ca.fabs(x)))
    assert interval == pytest.approx((1, math.exp(2)))
