"""Independent solves, and small models that several test files use."""

import io
import math
import re

import psutil
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import identify_variables

SOLVERS = ["dmpc.ipopt", "dmpc.admm", "dmpc.ellada", "dmpc.newton"]
DISTRIBUTED = SOLVERS[1:]
SPLITTING = ["dmpc.admm", "dmpc.ellada"]


def cost(model):
    return sum(map(pyo.value, model.component_data_objects(pyo.Objective, active=True)))


def solve(model, solver="dmpc.ellada", **options):
    results = pyo.SolverFactory(solver).solve(model, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


def reference(model):
    """The optimum that pounce finds through an NL file. It shares no code with ours."""
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    solve(model, "pounce", options={"tol": 1e-9})
    return cost(model)


def close(expected, rel=1e-5):
    return pytest.approx(expected, rel=rel, abs=1e-7)


def decompose(model, **options):
    return pyo.TransformationFactory("dmpc.decompose").apply_to(model, **options)


def snapshot(model):
    """Everything that a user can see of a model."""
    # Pyomo prints a Param's default only once it has been read.
    for parameter in model.component_objects(pyo.Param):
        if not parameter.is_indexed():
            pyo.value(parameter, exception=False)
    text = io.StringIO()
    model.pprint(ostream=text)
    # Any solve of any model changes the Stale column, which follows the Fixed column.
    return re.sub(r"(True|False) : +(True|False) :", r"\1 :", text.getvalue())


def free_variables(subsystem):
    expressions = [
        row.expr for row in subsystem.component_data_objects(pyo.Constraint, active=True)
    ]
    return {
        id(variable)
        for expression in [*expressions, subsystem.cost]
        for variable in identify_variables(expression, include_fixed=False)
    }


def assert_separated(model):
    """No free variable is in two subsystems, and every row is in one or couples two."""
    subsystems = list(model.dmpc.subsystem.values())
    held = [free_variables(subsystem) for subsystem in subsystems]
    assert sum(map(len, held)) == len(set().union(*held))
    placed = [
        id(r) for s in subsystems for r in s.component_data_objects(pyo.Constraint, active=True)
    ]
    placed += [id(row) for row in model.dmpc.coupling.values()]
    everything = model.component_data_objects(pyo.Constraint, active=True)
    assert sorted(placed) == sorted(map(id, everything))
    assert all(r.equality and r.body.polynomial_degree() == 1 for r in model.dmpc.coupling.values())


def chain(n=3):
    """Units that each turn an input and the upstream output into their own output."""
    m = pyo.ConcreteModel(name="chain")
    m.feed = pyo.Param(initialize=1.0, mutable=True)
    m.unit = pyo.Block(range(n))
    for i, unit in m.unit.items():
        unit.u = pyo.Var(bounds=(-2, 2), initialize=0)
        unit.y = pyo.Var(initialize=1)
        inlet = m.feed if i == 0 else m.unit[i - 1].y
        unit.balance = pyo.Constraint(expr=unit.y + 0.1 * unit.y**3 == 0.8 * inlet + unit.u)
        unit.cost = pyo.Expression(expr=(unit.y - 1 - i / 2) ** 2 + 0.5 * unit.u**2)
    m.objective = pyo.Objective(expr=sum(unit.cost for unit in m.unit.values()))
    return m


def workers():
    """The local workers that this process has started."""
    return [p for p in psutil.Process().children() if "import serve" in " ".join(p.cmdline())]


def with_function(function):
    """The function is declared outside the unit that uses it, and is nested in itself."""
    m = chain()
    f = function(m)
    m.unit[1].balance.set_value(m.unit[1].y == f(f(m.unit[0].y, m.unit[1].u), m.feed) / 4)
    return m


def callback(m, hessian=True):
    m.f = pyo.ExternalFunction(
        function=lambda a, b: a * math.exp(b),
        gradient=lambda x, fixed: [math.exp(x[1]), x[0] * math.exp(x[1])],
        hessian=(lambda x, fixed: [0, math.exp(x[1]), x[0] * math.exp(x[1])]) if hessian else None,
    )
    return m.f


def written_out(m):
    return lambda a, b: a * pyo.exp(b)
