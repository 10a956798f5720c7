from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, optimize
from support import close, decompose

import pyomo_dmpc as dmpc
from dmpc_flowsheets import reactor_separator

CLIQUES = nx.laplacian_matrix(nx.barbell_graph(5, 0)).toarray()
BLOCKS = np.kron(np.eye(2), np.ones((5, 5)))


def h2(A, B, F, Q=None, R=None):
    Q, R = np.eye(len(A)) if Q is None else Q, np.eye(len(F)) if R is None else R
    if np.linalg.eigvals(A - B @ F).real.max() >= 0:
        return np.inf
    return np.trace(
        (Q + F.T @ R @ F) @ linalg.solve_continuous_lyapunov(A - B @ F, -np.eye(len(A)))
    )


@pytest.mark.parametrize(
    ("pattern", "expected"), [(None, 2.512480), (BLOCKS, 2.530216), (np.eye(10), 2.821726)]
)
def test_two_cliques(pattern, expected):
    gain = dmpc.structured_gain(-CLIQUES, np.eye(10), pattern)
    assert gain.converged
    assert gain.cost == pytest.approx(expected, abs=5e-7)
    assert gain.cost == close(h2(-CLIQUES, np.eye(10), gain.F), rel=1e-10)
    assert gain.loss == pytest.approx(expected / 2.512480 - 1, abs=1e-6)
    assert pattern is None or not gain.F[pattern == 0].any()


def test_without_a_price_the_gain_has_a_closed_form():
    gain = dmpc.sparse_gain(-CLIQUES, np.eye(10), 0)
    assert np.allclose(gain.F, linalg.sqrtm(CLIQUES @ CLIQUES + np.eye(10)) - CLIQUES)


def test_channels_between_communities_go_first():
    gains = [dmpc.sparse_gain(-CLIQUES, np.eye(10), price).F for price in (1e-5, 2e-3, 5e-2)]
    counts = [np.count_nonzero(F) for F in gains]
    assert counts[0] > counts[1] > counts[2]
    assert gains[0][BLOCKS == 0].any() and not gains[1][BLOCKS == 0].any()


def test_an_unstable_plant_whose_cut_lqr_gain_is_unstable():
    A, B, pattern = np.array([[1.0, 2], [-3, 2]]), np.array([[1.0, 3], [0, 1]]), np.eye(2)
    assert h2(A, B, dmpc.structured_gain(A, B).F * pattern) == np.inf
    gain = dmpc.structured_gain(A, B, pattern)
    found = optimize.minimize(lambda f: h2(A, B, np.diag(f)), np.diag(gain.F), method="Nelder-Mead")
    assert gain.cost == close(found.fun)


def test_the_sparse_gain_against_every_pattern():
    random = np.random.default_rng(1)
    A, B = random.normal(size=(3, 3)) - 2 * np.eye(3), random.normal(size=(3, 2))
    every = [dmpc.structured_gain(A, B, np.reshape(p, (2, 3))) for p in product([0, 1], repeat=6)]
    for price in (1e-4, 1e-3, 1e-2, 1):
        values = [
            g.cost + price * np.count_nonzero(g.F) for g in [dmpc.sparse_gain(A, B, price), *every]
        ]
        assert values[0] <= 1.001 * min(values)


def test_the_result_does_not_depend_on_the_units():
    units = 10.0 ** np.linspace(-3, 3, 10)
    plain = dmpc.sparse_gain(-CLIQUES, np.eye(10), 2e-3)
    A, B = -CLIQUES * units[:, None] / units, np.diag(units)
    scaled = dmpc.sparse_gain(A, B, 2e-3, Q=units**-2, W=units**2)
    assert np.allclose(scaled.F * units, plain.F, atol=1e-6)


def test_decentralised_feedback_for_a_models_own_split():
    m = reactor_separator()
    plant = dmpc.linearize(m)
    decompose(m)
    pattern = plant.pattern(m)
    unit_of = [[name.split(".")[0] for name in names] for names in (plant.inputs, plant.states)]
    assert pattern.tolist() == [[a == b for b in unit_of[1]] for a in unit_of[0]]
    Q, R = (np.diag([plant.steady_state[n] ** -2 for n in s]) for s in (plant.states, plant.inputs))
    gain = dmpc.structured_gain(plant.A, plant.B, pattern, Q=Q, R=R)
    assert gain.converged and gain.loss > 0
    assert gain.cost == close(h2(plant.A, plant.B, gain.F, Q, R))


@pytest.mark.parametrize("start", ["given", "dense", "best"])
def test_a_designed_network_is_valid_and_its_cost_is_true(start):
    graph = nx.gnm_random_graph(16, 40, seed=1)
    design = dmpc.design_network(graph, 1e-3, 1e-4, start=start, max_iter=300)
    L, given = design.L, nx.laplacian_matrix(graph).toarray()
    assert np.allclose(np.diag(L), np.diag(given), atol=1e-6)
    assert np.array_equal(L, L.T) and np.allclose(L.sum(axis=1), 0)
    assert (L - np.diag(np.diag(L))).max() <= 0
    assert design.cost == close(h2(-L, np.eye(16), design.F))
    assert design.cost < dmpc.sparse_gain(-given, np.eye(16), 1e-4).cost


def test_with_free_edges_a_regular_network_becomes_complete():
    design = dmpc.design_network(nx.cycle_graph(6), 0, 0)
    assert design.converged
    assert np.allclose(design.L, 2.4 * np.eye(6) - 0.4, atol=0.01)


@pytest.mark.parametrize("target", [0.4, 0.7])
def test_a_modular_graph(target):
    graph = dmpc.modular_graph(100, 300, target, seed=3)
    assert dict(graph.degree) == dict(nx.gnm_random_graph(100, 300, 3).degree)
    homes = dict(graph.nodes(data="community"))
    groups = [{n for n in homes if homes[n] == home} for home in set(homes.values())]
    assert nx.community.modularity(graph, groups) == pytest.approx(target, abs=0.01)
    assert nx.utils.graphs_equal(graph, dmpc.modular_graph(100, 300, target, seed=3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmpc.structured_gain(np.eye(2), np.eye(2), [[1, 0], [0, 0]]), "No stabilising"),
        (lambda: dmpc.structured_gain(np.eye(2), [1, 0]), "cannot move an unstable"),
        (lambda: dmpc.structured_gain(np.eye(2), np.eye(2), np.eye(3)), "pattern has the shape"),
        (lambda: dmpc.sparse_gain([[np.nan]], [[1]], 1), "A holds NaN"),
        (lambda: dmpc.sparse_gain([[1]], [[1]], -1), "price is -1"),
        (lambda: dmpc.sparse_gain([[1]], [[1]], 1, R=0), "R is not positive definite"),
        (lambda: dmpc.design_network(np.ones((3, 3)), 1, 1), "rows sum to zero"),
        (lambda: dmpc.modular_graph(5, 11, 0.3), "No graph has 5 nodes, 11 edges"),
        (lambda: dmpc.modular_graph(12, 40, 0.9), "no nearer.*fewer edges"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_other_weights_lead_to_a_gain_that_the_own_ones_miss():
    A = np.array([[-2.0, -0.0357, 0], [209.2, 4.379, 2.092], [0, 4, -9]])
    B, pattern = np.array([[0.005, 0], [0, 0], [0, -1.0]]), np.array([[0, 1, 0], [0, 1, 1]])
    gain = dmpc.structured_gain(A, B, pattern)
    assert gain.cost == close(h2(A, B, gain.F))
