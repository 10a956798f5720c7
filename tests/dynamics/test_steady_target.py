"""The steady state that a controller aims at."""

import numpy as np
import pytest
from dynamic_models import lag

from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.steady import SteadyTarget
from pyomo_dmpc.modeling.time.horizon import horizon_of


def test_a_deadline_that_has_passed_ends_the_search_and_harms_no_later_one():
    with horizon_of(lag(), None) as horizon:
        target = SteadyTarget(horizon, horizon.states)
        with pytest.raises(Unsolvable, match="deadline"):
            target.solve(np.array([2.0]), deadline=-np.inf)
        steady, is_reached = target.solve(np.array([2.0]))
    assert is_reached and steady[horizon.number(horizon.inputs[0])] == pytest.approx(2)
