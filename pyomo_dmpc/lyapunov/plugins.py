"""The two Lyapunov solvers. Each imports its numerics at first use."""

from typing import Any

from pyomo_dmpc.lyapunov.options import BilevelOptions, StochasticOptions
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.plugins.base import Plugin, register

#: In seconds. A global solver may never close its gap, so a proof has a time limit by default.
_TIME_FOR_A_PROOF = 300


@register("dmpc.lyapunov_bilevel", "Certificates for a control-Lyapunov function", BilevelOptions)
class BilevelPlugin(Plugin):
    """Worst-case analyses of the model's ``Lyapunov`` component.

    The decay rate is ``min_x max_u -(dV/dt) / V^alpha`` on a level set. The domain is the least
    ``V`` at which that maximum is at most ``rate``. The inner maximum is replaced by a dual norm
    or by its KKT conditions, and a global solver bounds the rest. Source: W. Tang, *Methods of
    Distributed and Nonlinear Process Control*, PhD thesis, University of Minnesota, 2020,
    chapters 8 and 10.
    """

    def solve(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.lyapunov.run import analyse, run

        require_concrete(model)
        return run(self.name, analyse, model, *self._checked(options))


BilevelPlugin.CONFIG.get("time_limit").set_default_value(_TIME_FOR_A_PROOF)
BilevelPlugin.CONFIG.get("time_limit").reset()


@register(
    "dmpc.lyapunov_stochastic", "Design of a quadratic control-Lyapunov function", StochasticOptions
)
class StochasticPlugin(Plugin):
    """Choose ``P`` for the least mean cost of control that obeys ``dV/dt <= -rate V``.

    Offline, the cost is that of an optimal trajectory from each sample of a ball. Online, it is
    the least stage cost, averaged over the smallest level set that holds the ball. Source:
    W. Tang, *Methods of Distributed and Nonlinear Process Control*, PhD thesis, University of
    Minnesota, 2020, Problems 9.1 and 9.2.
    """

    def solve(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.lyapunov.run import design, run

        require_concrete(model)
        return run(self.name, design, model, *self._checked(options))
