"""Bad input gets an error that names the component, and leaves the model as it was."""

import gc

import pyomo.environ as pyo
import pytest
from dynamic_models import lags
from pyomo.gdp import Disjunction
from support import SOLVERS, chain, decompose, snapshot, solve


def undiscretised():
    return lags(discretise=None, expand=None), r"not discretised: 'lag\[1\].dx'.*dae.collocation"


def two_objectives():
    m = chain()
    m.second = pyo.Objective(expr=m.unit[0].y)
    return m, "2 active objectives: 'objective', 'second'.*deactivate"


def integer():
    m = lags(expand=None)
    m.lag[2].u[2].domain = pyo.Integers
    return m, r"integer or binary: 'lag\[2\].u\[2\]'. Fix"


def disjunction():
    m = chain()
    m.choice = Disjunction(expr=[[m.unit[0].u == 0], [m.unit[0].u == 1]])
    return m, "'choice' is a Disjunction. Fix"


def sos():
    m = chain()
    m.w = pyo.Var([1, 2], bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.w, sos=1)
    return m, "'one' is an SOS constraint"


def fixed_without_value():
    m = chain()
    m.unit[1].u.fix(None)
    return m, r"fixed variable 'unit\[1\].u', used in 'unit\[1\].balance', has no value"


def param_without_value():
    m = chain()
    m.gain = pyo.Param(mutable=True)
    m.limit = pyo.Constraint(expr=m.gain * m.unit[0].y <= 1)
    return m, "Param 'gain', used in 'limit', has no value"


def bound_without_value():
    m = chain()
    m.top = pyo.Param(mutable=True)
    m.limit = pyo.Constraint(expr=m.unit[0].y <= m.top)
    return m, r"bound of 'limit'.*no value \('top'\)"


def nan_param():
    m = chain()
    m.feed = float("nan")
    return m, "Param 'feed'.*is NaN"


def nan_constant():
    m = chain()
    m.limit = pyo.Constraint(expr=pyo.exp(float("nan") + m.unit[0].y) <= 1)
    return m, "'limit' holds the constant nan"


def crossed_bounds():
    m = chain()
    m.unit[2].u.bounds = (3, 1)
    return m, r"'unit\[2\].u' has crossed bounds"


def variable_in_a_range():
    m = chain()
    m.range = pyo.Constraint(expr=pyo.inequality(m.unit[0].u, m.unit[1].u, 2))
    return m, "range 'range' has a free variable"


def over_determined():
    m = chain()
    for unit in m.unit.values():
        unit.u.fix(0)
    m.spec = pyo.Constraint(expr=m.unit[0].y == 2)
    return m, r"4 equations but only 3.*over-determined: '[^']*', '[^']*'\. Deactivate"


def zero_scaling_factor():
    m = chain()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.unit[0].y] = 0
    return m, r"scaling_factor of 'unit\[0\].y' is 0"


FAULTS = [
    undiscretised,
    two_objectives,
    integer,
    disjunction,
    sos,
    fixed_without_value,
    param_without_value,
    bound_without_value,
    nan_param,
    nan_constant,
    crossed_bounds,
    variable_in_a_range,
    over_determined,
    zero_scaling_factor,
]


def outline(m):
    """Unlike pprint, this works on a model with missing values."""
    rows = [(c.name, c.active, str(c.expr)) for c in m.component_data_objects(pyo.Constraint)]
    values = [(v.name, v.value, v.fixed) for v in m.component_data_objects(pyo.Var)]
    return rows, values, [(c.name, c.active) for c in m.component_objects()]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("route", ["dmpc.decompose", *SOLVERS])
def test_a_faulty_model(fault, route):
    m, message = fault()
    before = outline(m)
    with pytest.raises(ValueError, match=message):
        decompose(m) if route == "dmpc.decompose" else solve(m, route)
    assert outline(m) == before


def test_an_abstract_model_or_none():
    for call in (decompose, solve):
        with pytest.raises(ValueError, match="abstract. Call create_instance"):
            call(pyo.AbstractModel())
        with pytest.raises(TypeError, match="Expected a Pyomo model"):
            call("model")


def orphan():
    block = lags().lag[2]
    gc.collect()
    return block


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"subsystems": {"a": [m.lag[1]], "b": [m.lag]}}, r"'lag\[1\]' is listed twice"),
        (lambda m: {"subsystems": {"a": [m.lag], "b": [m.lag[1].u]}}, "listed twice.*as part of"),
        (lambda m: {"subsystems": {"a": [m.lag[1]]}}, r"leaves out 'lag\[2\]'"),
        (lambda m: {"subsystems": {"a": [m.lag[1]], "b": [lags().lag[2]]}}, "another model"),
        (lambda m: {"subsystems": {"a": [m.lag[1]], "b": [orphan()]}}, "no longer exists"),
        (lambda m: {"subsystems": {"a": [m.lag], "b": []}}, "'b' is empty"),
        (lambda m: {"subsystems": {"a": ["lag[1]"]}}, "which is a str"),
        (lambda m: {"subsystems": [m.lag[1], m.lag[2]]}, "takes a dict"),
        (lambda m: {"subsystems": {"a": m.lag}, "n_subsystems": 2}, "gives the whole split"),
        (lambda m: {"n_subsystems": 3}, "only 2 units"),
        (lambda m: {"n_subsystems": 0}, "cannot use n_subsystems=0"),
        (lambda m: {"method": "magic"}, "cannot use method='magic'.*units"),
        (lambda m: {"subsystem": {}}, "Did you mean 'subsystems'"),
        (lambda m: {"reverse": True}, "takes the token"),
    ],
)
@pytest.mark.parametrize("call", ["apply_to", "create_using"])
def test_a_faulty_split(options, message, call):
    m = lags(expand=None)
    before = snapshot(m)
    with pytest.raises(ValueError, match=message):
        getattr(pyo.TransformationFactory("dmpc.decompose"), call)(m, **options(m))
    assert snapshot(m) == before


def test_decomposing_twice_or_reversing_twice():
    m = chain()
    token = decompose(m)
    with pytest.raises(ValueError, match="already decomposed.*reverse=token"):
        decompose(m)
    decompose(m, reverse=token)
    with pytest.raises(ValueError, match="already undone"):
        decompose(m, reverse=token)


def test_a_tampered_coupling_is_refused_by_the_distributed_solvers():
    m = chain()
    decompose(m)
    m.dmpc.coupling[0].deactivate()
    with pytest.raises(ValueError, match=r"'dmpc.coupling\[0\]' is deactivated"):
        solve(m)


def test_a_variable_fixed_outside_its_bounds_gets_a_warning(caplog):
    m = chain()
    m.unit[0].u.fix(3, skip_validation=True)
    solve(m)
    assert "fixed outside their bounds, and are used as they are: 'unit[0].u'" in caplog.text


def test_a_variable_fixed_before_discretisation_gets_a_warning(caplog):
    m = lags(discretise=None)
    m.lag[1].u.fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    decompose(m)
    assert "'lag[1].u[0]' is fixed at the first and last time points only" in caplog.text
    caplog.clear()
    decompose(lags())
    assert caplog.text == ""
