"""Which subsystems share a worker, and what crosses between workers."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from support import close, cost, decompose, reference, solve

from dmpc_flowsheets import tank_ring
from pyomo_dmpc.agents.cuts import cut_width, narrowest_groups
from pyomo_dmpc.agents.placement import Placement


def shuffled_chain(count, seed):
    """Each subsystem shares one variable with each of its two neighbours."""
    holdings = np.eye(count, count + 1) + np.eye(count, count + 1, 1)
    return sparse.csr_array(np.random.default_rng(seed).permutation(holdings))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("workers", [2, 3, 4])
def test_a_chain_in_any_order_is_cut_once_between_workers(seed, workers):
    holdings = shuffled_chain(24, seed)
    groups = narrowest_groups(holdings, [1] * 24, workers)
    assert sorted(i for group in groups for i in group) == list(range(24))
    assert [len(group) for group in groups] == [24 // workers] * workers
    assert cut_width(holdings, groups) == workers - 1


def test_a_cut_in_time_gives_the_iterates_of_one_process():
    """Two units share 80 variables, and two halves of the horizon only 4."""
    merged, apart = tank_ring(2), tank_ring(2)
    one = solve(merged, "dmpc.newton", workers=1).dmpc.history
    with pyo.SolverFactory("dmpc.newton", workers=2) as solver:
        two = solver.solve(apart).dmpc.history
        assert sum(len(seat.shared) for seat in solver._session.members._seats) == 2 * 4
    assert two["objective"].tolist() == pytest.approx(one["objective"].tolist(), rel=1e-8)
    assert cost(apart) == close(reference(tank_ring(2)))


def test_the_users_split_is_kept():
    m = tank_ring(2)
    decompose(m)
    with pyo.SolverFactory("dmpc.newton", workers=2) as solver:
        pyo.assert_optimal_termination(solver.solve(m))
        assert solver._session.split.names == ["unit[0]", "unit[1]"]


def test_an_iteration_sends_no_more_for_a_larger_plant_with_the_same_cut(monkeypatch):
    def largest_exchange(units):
        m, sizes, send = tank_ring(units, horizon=50, elements=5), [], Placement.ask_workers

        def measured(placement, arguments):
            answers = send(placement, arguments)
            sizes.append(len(pickle.dumps((arguments, answers))))
            return answers

        decompose(m)
        with monkeypatch.context() as patch, pyo.SolverFactory("dmpc.newton", workers=2) as solver:
            patch.setattr(Placement, "ask_workers", measured)
            pyo.assert_optimal_termination(solver.solve(m))
        # The first brings the start, and the last takes the answer home.
        return max(sizes[1:-1])

    assert largest_exchange(32) == pytest.approx(largest_exchange(4), rel=0.01)
