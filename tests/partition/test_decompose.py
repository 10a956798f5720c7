import io
import pickle

import pyomo.environ as pyo
import pytest
from support import assert_separated, chain, close, cost, decompose, reference, snapshot, solve

from dmpc_flowsheets import quadruple_tank, reactor_separator, tank_ring
from pyomo_dmpc.modeling.record import record_of


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (quadruple_tank, ["unit[0]", "unit[1]"]),
        (tank_ring, ["unit[0]", "unit[1]", "unit[2]", "unit[3]"]),
        (reactor_separator, ["reactor1", "reactor2", "separator"]),
    ],
)
def test_pounce_finds_the_same_optimum_before_and_after(build, names):
    m = build()
    decompose(m)
    assert list(m.dmpc.subsystem) == names
    assert_separated(m)
    assert reference(m) == close(reference(build()), rel=1e-8)
    assert sum(pyo.value(s.cost) for s in m.dmpc.subsystem.values()) == close(cost(m), rel=1e-9)


def test_summary_and_graph():
    m = chain()
    decompose(m)
    graph, text = m.dmpc.graph(), io.StringIO()
    assert list(graph.edges(data="weight")) == [
        ("unit[0]", "unit[1]", 1),
        ("unit[1]", "unit[2]", 1),
    ]
    assert graph.nodes["unit[1]"] == {
        "variables": 2,
        "copies": 1,
        "equations": 1,
        "inequalities": 0,
    }
    m.dmpc.summary(text)
    assert text.getvalue().splitlines()[2].split() == ["unit[1]", "2", "1", "1", "0", "unit[0]"]


def test_a_split_by_hand_with_create_using():
    m = chain(4)
    before = snapshot(m)
    split = {"ends": [m.unit[0], m.unit[3]], "middle": (m.unit[1], m.unit[2])}
    twin = pyo.TransformationFactory("dmpc.decompose").create_using(m, subsystems=split)
    assert snapshot(m) == before
    assert set(twin.dmpc.graph().edges) == {("ends", "middle"), ("middle", "ends")}
    assert_separated(twin)
    solve(twin)
    assert cost(twin) == close(reference(m))


@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_decomposed_model_reads_its_own_expressions(copied):
    m = chain()
    decompose(m)
    twin = copied(m)
    assert record_of(twin.dmpc).expressions is None
    solve(twin)
    assert cost(twin) == close(reference(chain()))


def test_a_flat_model_by_hand():
    m = pyo.ConcreteModel()
    m.x = pyo.Var("ab", [1, 2])
    m.link = pyo.Constraint(expr=m.x["a", 1] + m.x["a", 2] == m.x["b", 1] + 1)
    m.objective = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    decompose(m, subsystems={"a": m.x["a", :], "b": m.x["b", :]})
    assert list(m.dmpc.subsystem["a"].copy) == ["x[b,1]"]
    solve(m)
    assert cost(m) == close(1 / 3)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_n_subsystems_merges_neighbours_evenly(count):
    m = tank_ring(12, horizon=20, elements=2)
    decompose(m, n_subsystems=count)
    sizes = [size for _, size in m.dmpc.graph().nodes(data="variables")]
    assert len(sizes) == count
    assert max(sizes) - min(sizes) <= sum(sizes) / 12
    assert len(m.dmpc.coupling) == (4 * count if count > 1 else 0)
    assert_separated(m)
    solve(m)
    assert cost(m) == close(reference(tank_ring(12, horizon=20, elements=2)))


def test_communities_on_request():
    m = tank_ring(4, horizon=50, elements=5)
    decompose(m, method="community", n_subsystems=3)
    assert len(m.dmpc.subsystem) == 3
    assert_separated(m)
    solve(m)
    assert cost(m) == close(reference(tank_ring(4, horizon=50, elements=5)))


def test_solving_a_part_of_a_decomposed_model_reads_the_originals():
    m, expected = chain(), chain()
    decompose(m)
    for model in (m, expected):
        model.unit[0].y.fix(3)
        model.unit[1].u.fix(0)
    solve(m.unit[1], "dmpc.ipopt")
    solve(expected.unit[1], "pounce")
    assert m.unit[1].y.value == close(expected.unit[1].y.value)
