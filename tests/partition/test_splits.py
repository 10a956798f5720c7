"""Communities, time slabs, and the comparison of splits."""

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_separated, chain, close, cost, decompose, reference, snapshot, solve
from test_interaction import OUTPUTS

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, flash_recycle, quadruple_tank, reactor_separator, tank_ring
from pyomo_dmpc.partition.modularity import louvain, modularity

GRAPHS = ["variable", "constraint", "bipartite"]
STRUCTURAL = [{"method": "time"}] + [
    {"method": "community", "graph": graph, "trajectories": whole}
    for graph in GRAPHS
    for whole in (True, False)
]
LINEAR = [{"method": method, "outputs": OUTPUTS} for method in ("affinity", "rtaga")]


def name_of(options):
    return "-".join(str(setting) for key, setting in options.items() if key != "outputs")


def members(model):
    return [[row.name for row in s.constraints.values()] for s in model.dmpc.subsystem.values()]


@pytest.mark.parametrize("options", STRUCTURAL + LINEAR, ids=name_of)
def test_every_split_of_the_reactor_separator_gives_the_same_optimum(options):
    m = reactor_separator()
    decompose(m, **options)
    assert len(m.dmpc.subsystem) > 1
    assert_separated(m)
    solve(m)
    assert cost(m) == close(253433.225, rel=1e-7)


@pytest.mark.parametrize(
    ("build", "optimum"),
    [(quadruple_tank, 4.908708), pytest.param(cstr_train, 628.1911, marks=pytest.mark.slow)],
)
def test_community_and_time_splits_of_other_plants(build, optimum):
    candidates = {name_of(options): options for options in STRUCTURAL}
    table = dmpc.compare_splits(build(), candidates, measure=True, time_limit=300).to_frame()
    assert table.optimal.all(), table.note
    assert table.cost.tolist() == close([optimum] * len(table))
    assert (table.subsystems > 1).all() and (table.balance <= 2.5).all()


def test_communities_keep_the_units_of_a_steady_flowsheet_whole():
    m, units = flash_recycle(), flash_recycle()
    decompose(m, method="community")
    decompose(units)
    assert len(m.dmpc.coupling) == len(units.dmpc.coupling)


def test_the_variable_graph_falls_into_seven_slabs():
    m = reactor_separator()
    decompose(m, method="community", trajectories=False)
    assert m.dmpc.modularity == pytest.approx(0.75075, abs=5e-6)
    balances = [
        sorted(round(r.index()[0] / 0.025) for r in s.constraints.values() if r.name[-3:] == ",T]")
        for s in m.dmpc.subsystem.values()
    ]
    steps = sorted(sorted(set(slab) - {15}) for slab in balances)
    assert [step for slab in steps for step in slab] == list(range(15))
    assert len(steps) == 7


@pytest.mark.parametrize(("graph", "least"), [("bipartite", 0.81109), ("constraint", 0.76671)])
def test_the_modularity_of_the_other_graphs(graph, least):
    m = reactor_separator()
    decompose(m, method="community", graph=graph, trajectories=False)
    assert m.dmpc.modularity >= least


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_modularity_agrees_with_networkx_and_finds_planted_groups(seed):
    graph = nx.planted_partition_graph(4, 10, 0.9, 0.02, seed)
    weights = nx.to_scipy_sparse_array(graph, nodelist=range(40))
    labels = louvain(weights, False)
    groups = [set(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)]
    assert groups == graph.graph["partition"]
    assert modularity(weights, labels, False) == close(nx.community.modularity(graph, groups))


@pytest.mark.parametrize("options", STRUCTURAL, ids=name_of)
def test_a_split_is_repeatable_and_has_the_even_parts_that_were_asked_for(options):
    models = [tank_ring(12, horizon=60, elements=6) for _ in range(2)]
    for m in models:
        decompose(m, n_subsystems=3, **options)
    assert members(models[0]) == members(models[1])
    sizes = [size for _, size in m.dmpc.graph().nodes(data="variables")]
    assert len(sizes) == 3
    assert max(sizes) <= 1.3 * np.mean(sizes)


def test_time_slabs_share_only_the_states_at_their_edges():
    m = quadruple_tank()
    decompose(m, method="time", n_subsystems=4)
    edges = [(f"slab{i}", f"slab{i + 1}", 4) for i in (1, 2, 3)]
    assert list(m.dmpc.graph().edges(data="weight")) == edges


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (chain, {"method": "time"}, "'chain' has no time"),
        (chain, {"method": "affinity"}, "no inputs"),
        (quadruple_tank, {"method": "time", "n_subsystems": 41}, "only 40 finite elements"),
        (quadruple_tank, {"graph": "bipartite"}, "no use for graph=.*method='community'"),
        (quadruple_tank, {"method": "rtaga", "outputs": ["level"]}, "'level' is not a variable"),
    ],
)
def test_a_method_that_does_not_fit_leaves_the_model_as_it_was(build, options, message):
    m = build()
    before = snapshot(m)
    with pytest.raises(ValueError, match=message):
        decompose(m, **options)
    assert snapshot(m) == before


def test_create_using_follows_slices_into_the_clone():
    m = quadruple_tank(100, 10)
    twin = pyo.TransformationFactory("dmpc.decompose").create_using(
        m, method="rtaga", inputs=m.unit[:].v[:], outputs=m.unit[:].lo[:], time_scale=1
    )
    assert sorted(twin.dmpc.groups.values())[0] == (["unit[0].v[*]"], ["unit[0].lo[*]"])


def test_the_comparison_tells_what_decompose_and_the_solver_then_do():
    m = quadruple_tank(100, 10)
    before = snapshot(m)
    comparison = dmpc.compare_splits(m, measure=True)
    assert snapshot(m) == before
    table = comparison.to_frame()
    assert {"units", "community", "time", "affinity", "rtaga"} <= set(table.index)
    assert table.cost.tolist() == close([reference(m)] * len(table))
    assert table.seconds[comparison.recommended] <= 1.25 * table.seconds.min()
    for label in ("units", "time"):
        m = quadruple_tank(100, 10)
        decompose(m, **comparison.options[label])
        found = len(m.dmpc.subsystem), len(m.dmpc.coupling), m.dmpc.modularity, solve(m).dmpc.rounds
        assert found == tuple(table.loc[label, ["subsystems", "interface", "modularity", "rounds"]])


def test_wide_streams_make_time_slabs_the_better_guess():
    assert dmpc.compare_splits(reactor_separator("radau", 30)).recommended == "time"


def test_a_decomposed_model_is_compared_with_its_own_split():
    m = chain(4)
    decompose(m, n_subsystems=2)
    table = dmpc.compare_splits(m, measure=True).to_frame()
    assert table.subsystems[["current", "units"]].tolist() == [2, 4]
    assert table.optimal.all()


def test_a_comparison_in_which_nothing_converges_says_so():
    comparison = dmpc.compare_splits(chain(), measure=True, max_iter=1, acceleration="none")
    assert "no split reached an optimum" in comparison.reason
    assert comparison.to_frame().cost.isna().all()


def test_the_plot_marks_each_entry_and_names_stay_text(tmp_path):
    m = chain()
    split = {"$\\oops{$": [m.unit[0]], "b": [m.unit[1], m.unit[2]]}
    comparison = dmpc.compare_splits(m, {"<b>": {"subsystems": split}})
    figure = comparison.plot()
    figure.savefig(tmp_path / "split.png")
    assert [len(line.get_xdata()) for line in figure.axes[1].lines] == [7, 1]
    assert "<b>" not in comparison._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidates": ["time"]}, "takes a dict from labels"),
        ({"candidates": {"a": {"metod": "time"}}}, "split 'a'.*Did you mean 'method'"),
        ({"solver": "dmpc.elada"}, "Did you mean 'dmpc.ellada'"),
        ({"tol": 1e-3}, "Add measure=True"),
    ],
)
def test_a_wrong_comparison(arguments, message):
    with pytest.raises(ValueError, match=message):
        dmpc.compare_splits(chain(), **arguments)
