"""Compiled values and derivatives, against Pyomo's own."""

import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import differentiate
from support import (
    SOLVERS,
    callback,
    chain,
    close,
    cost,
    decompose,
    reference,
    solve,
    with_function,
    written_out,
)

from dmpc_flowsheets import tank_ring
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.problem import read_problem
from pyomo_dmpc.modeling.values.model_values import read_model_values
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.program import cut_programs

UNARY = [
    pyo.sin,
    pyo.cos,
    pyo.atan,
    lambda a: -a,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.sqrt(1 + a**2),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: pyo.tan(pyo.cos(a)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (1 + a**2) ** pyo.cos(b),
]
# A tree is a leaf's number, (function, tree), (operator, tree, tree) or ("named", tree).
trees = st.recursive(
    st.integers(0, 7),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner)
        | st.tuples(st.sampled_from(BINARY), inner, inner)
        | st.tuples(st.just("named"), inner)
    ),
    max_leaves=8,
)


def grow(m, tree):
    if isinstance(tree, int):
        return [*m.x.values(), m.p, 0.5, m.p * 3][tree]
    arguments = [grow(m, branch) for branch in tree[1:]]
    if tree[0] != "named":
        return tree[0](*arguments)
    m.named[len(m.named)] = arguments[0]
    return m.named[len(m.named) - 1] * (1 + m.named[len(m.named) - 1])


def compiled(m):
    expressions = ExpressionTable(read_problem(m))
    numbers = read_model_values(expressions)
    (program,) = cut_programs(expressions, numbers.free, np.zeros(expressions.n_rows, int), 1)
    instance = CompiledNlp(program)
    variables = [expressions.variables[i] for i in program.variables]
    return instance.load(program.data(numbers)), variables


def dense(pattern, nonzeros):
    matrix = np.zeros(pattern.shape)
    matrix[pattern.rows, pattern.columns] = nonzeros
    return matrix


@settings(max_examples=150)
@given(st.lists(trees, min_size=2, max_size=4), st.lists(st.floats(-2, 2), min_size=6, max_size=6))
def test_random_expressions(forest, numbers):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=dict(enumerate(numbers[:5])))
    m.x[4].fix()
    m.p = pyo.Param(initialize=numbers[5], mutable=True)
    m.named = pyo.Expression(pyo.NonNegativeIntegers)
    bodies = [grow(m, tree) + m.x[i] for i, tree in enumerate(forest)]
    assume(all(abs(pyo.value(body)) < 1e4 for body in bodies))
    m.rows = pyo.Constraint(range(len(bodies) - 1), rule=lambda m, i: bodies[i] <= 1)
    m.objective = pyo.Objective(expr=bodies[-1])
    evaluated, variables = compiled(m)
    functions, weights = evaluated.instance.functions, np.arange(len(bodies), 0, -1.0)

    def slopes(expression):
        return differentiate(expression, wrt_list=variables, mode="reverse_numeric")

    lagrangian = sum(float(w) * body for w, body in zip(weights, bodies, strict=True))
    gradient = differentiate(lagrangian, wrt_list=variables, mode="reverse_symbolic")
    hessian = [slopes(entry + 0 * m.x[4]) for entry in gradient]
    tolerance = {"rtol": 1e-8, "atol": 1e-8}
    np.testing.assert_allclose(evaluated.values, [pyo.value(body) for body in bodies], **tolerance)
    np.testing.assert_allclose(
        dense(functions.jacobian_pattern, evaluated.jacobian),
        [slopes(b) for b in bodies],
        **tolerance,
    )
    np.testing.assert_allclose(
        dense(functions.hessian_pattern, evaluated.hessian(weights[:-1])),
        np.triu(hessian),
        **tolerance,
    )


@pytest.mark.parametrize(
    ("expression", "at", "expected"),
    [
        (lambda m: pyo.Expr_if(m.x > 0, pyo.sqrt(m.x), m.x**2), -3, (9, -6, 2)),
        (lambda m: pyo.Expr_if(pyo.inequality(0, m.x, 2), m.x**3, 0), 1, (1, 3, 6)),
        (lambda m: abs(m.x) * m.x, -2, (-4, 4, -2)),
        (lambda m: pyo.floor(m.x) + pyo.ceil(m.x) * m.x, 1.5, (4, 2, 0)),
        (lambda m: m.x**m.one + m.x ** (m.one - 1), 0, (1, 1, 0)),
        (lambda m: m.x ** (2 * m.one), -3, (9, -6, 2)),
        (lambda m: m.x * pyo.sqrt(m.one - 1), 2, (0, 0, 0)),
    ],
)
def test_branches_and_edges_have_finite_derivatives(expression, at, expected):
    m = pyo.ConcreteModel()
    m.x, m.one = pyo.Var(initialize=at), pyo.Param(initialize=1, mutable=True)
    m.objective = pyo.Objective(expr=expression(m))
    evaluated, _ = compiled(m)
    nothing = np.zeros(0)
    assert (
        evaluated.values[0],
        evaluated.gradient(nothing)[0],
        evaluated.hessian(nothing)[0],
    ) == expected


def test_the_number_of_shapes_does_not_grow_with_the_plant():
    small, large = tank_ring(2, elements=2), tank_ring(8, elements=20)
    assert len(ExpressionTable(read_problem(small)).elements) == len(
        ExpressionTable(read_problem(large)).elements
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hessian", [True, False])
def test_a_python_external_function(solver, hessian):
    m = with_function(lambda m: callback(m, hessian))
    decompose(m)
    solve(m, solver)
    assert cost(m) == close(reference(with_function(written_out)))


def test_an_external_functions_hessian_is_its_own():
    views = [compiled(with_function(function))[0] for function in (callback, written_out)]
    hessians = [dense(v.instance.functions.hessian_pattern, v.hessian(np.ones(3))) for v in views]
    np.testing.assert_allclose(*hessians, rtol=1e-12)


AMPL_LIBRARY = """
#include <math.h>
typedef struct { int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; } Arguments;
typedef struct Exports { void *errors;
  void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *); } Exports;
static double grow(Arguments *call) {
  double e = (call->sa[0][0] == 'u' ? 1 : -1) * exp(call->ra[1]), value = call->ra[0] * e;
  if (call->derivs) { call->derivs[0] = e; call->derivs[1] = value; }
  if (call->hes) { call->hes[0] = 0; call->hes[1] = e; call->hes[2] = value; }
  return value;
}
void funcadd_ASL(Exports *exports) { exports->add("grow", grow, 1, 3, 0, exports); }
"""


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_compiled_external_function_with_a_text_argument(solver, tmp_path):
    source, library = tmp_path / "grow.c", tmp_path / "grow.so"
    source.write_text(AMPL_LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)

    def from_library(m):
        m.f = pyo.ExternalFunction(library=str(library), function="grow")
        return lambda a, b: m.f("up", a, b)

    m = with_function(from_library)
    solve(m, solver)
    assert cost(m) == close(reference(with_function(written_out)))


def test_an_external_function_without_a_gradient():
    m = chain()
    m.f = pyo.ExternalFunction(lambda a: a / 2)
    m.data = pyo.Constraint(expr=m.unit[0].y <= m.f(m.feed))
    solve(m)
    assert m.unit[0].y.value == close(0.5)
    m.row = pyo.Constraint(expr=m.f(m.unit[1].y) <= 1)
    with pytest.raises(ValueError, match="'f' takes free variables but has no gradient"):
        solve(m)


@pytest.mark.parametrize("elements", [2, 20])
def test_the_functions_that_ipopt_embeds_agree_with_those_that_are_called(elements):
    expressions = ExpressionTable(read_problem(tank_ring(2, elements=elements)))
    numbers = read_model_values(expressions)
    (program,) = cut_programs(expressions, numbers.free, np.zeros(expressions.n_rows, np.intp), 1)
    functions, data = compile_program(program), program.values(numbers)
    random = np.random.default_rng(0)
    point = data.start + random.uniform(size=functions.n), data.parameters
    for called, arguments in [
        (functions.values, point),
        (functions.jacobian, point),
        (functions.hessian, (*point, random.normal(size=functions.m + 1))),
    ]:
        embedded = called.function(*arguments).full().ravel()
        assert embedded == pytest.approx(called(*arguments)[0], rel=1e-12, abs=1e-12)
