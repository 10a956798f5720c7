"""The solver plugins. Each imports its numerics at first use."""

from typing import Any

from pyomo_dmpc.plugins.base import Plugin, register
from pyomo_dmpc.plugins.options import (
    admm_options,
    check_admm,
    check_lagrangian,
    cooperative_options,
    ellada_options,
    ipopt_options,
    lagrangian_options,
    newton_options,
    noncooperative_options,
    prediction_options,
    subsystem_options,
)


@register("dmpc.ipopt", "Ipopt in the process, on a compiled model")
class Ipopt(Plugin):
    """Solve the undivided problem with the Ipopt that ships inside CasADi.

    Options that are not ours are Ipopt's. Duals follow Pyomo: each is the derivative of the
    optimal objective with respect to the constraint's bound.
    """

    CONFIG = ipopt_options()
    _can_prepare = True
    _passes_options = True

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.central import CentralSession

        return CentralSession(algebra, numbers)


@register("dmpc.admm", "ADMM: consensus, multi-block and Jacobi schemes")
class Admm(Plugin):
    """Consensus ADMM for ``min sum_i f_i(x_i)`` subject to each ``c_i(x_i)`` and ``s_i = E_i z``.

    With ``L = sum_i f_i + y_i'(s_i - E_i z) + rho/2 |s_i - E_i z|^2`` in scaled variables,
    an iteration minimises ``L`` over each ``x_i``, then over ``z``, and then sets
    ``y_i += rho (s_i - E_i z)``. Source: the account in W. Tang, *Methods of Distributed and
    Nonlinear Process Control*, PhD thesis, University of Minnesota, 2020, section 7.2.
    """

    CONFIG = admm_options()
    _can_prepare = True
    _has_copies = True

    def _check(self, config: Any) -> None:
        check_admm(config)

    def _prepare(self, config: Any) -> None:
        if self._has_copies == (config.scheme == "variable_blocks"):
            self.__exit__()
            self._session, self._has_copies = None, not self._has_copies

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.blockwise import VariableBlocksSession
        from pyomo_dmpc.plugins.edges import AdmmSession

        return (AdmmSession if self._has_copies else VariableBlocksSession)(algebra, numbers)


@register("dmpc.augmented_lagrangian", "Coordinate descent on a network of DAEs")
class AugmentedLagrangian(Plugin):
    """Sweeps of neighbours' solves on ``L = f + sum_t w (nu r + mu r^2 / 2)``, then ``nu += mu r``.

    ``r`` is a copy minus its original, or a relaxed equation, and ``w`` the quadrature weight.
    Source: M. A. S. de Aguiar, *Distributed Optimal Control of DAE Systems*, PhD thesis, UFSC and
    NTNU, 2022, Algorithms 2 and 8.
    """

    CONFIG = lagrangian_options()

    def _check(self, config: Any) -> None:
        check_lagrangian(config)

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.edges import LagrangianSession

        return LagrangianSession(algebra, numbers)


@register("dmpc.cooperative", "Cooperative MPC, whose every iterate is feasible")
class Cooperative(Plugin):
    """All subsystems at once set ``u_i += w (argmin V(u_i, u_others) - u_i)``, with ``w = 1 / M``.

    ``V`` is the whole plant's cost, with the states eliminated, so each holds the whole model. For
    a nonlinear one, a projected step with Armijo's rule stands for the argmin. Source: B. T.
    Stewart, *Plantwide Cooperative Distributed Model Predictive Control*, PhD thesis, University of
    Wisconsin-Madison, 2010.
    """

    CONFIG = cooperative_options()

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.cooperative import CooperativeSession

        return CooperativeSession(algebra, numbers)


@register("dmpc.interaction_prediction", "Interaction prediction, plain and proximal")
class InteractionPrediction(Plugin):
    """A coordinator simulates the plant and its adjoint. Each unit then solves its own problem.

    With its interactions frozen and priced, and a proximal term, that gives the step
    ``u_i -= inv(H_i) grad_i J / (1 + gamma)``, where ``H_i`` is the Hessian of the unit's own cost.
    Source: A. Dallagi, N. I. Marcos and J. F. Forbes, *Coordination of Decentralized Large-Scale
    Process Optimal Control Problems*, 2008.
    """

    CONFIG = prediction_options()

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.prediction import PredictionSession

        return PredictionSession(algebra, numbers)


@register("dmpc.ellada", "Two-layer augmented Lagrangian method for nonconvex subsystems")
class Ellada(Plugin):
    """ELL, ELLA and ELLADA: ADMM on ``s - E z + e = 0``, and multipliers on ``e = 0``.

    ``L = f + y'(s - E z + e) + rho/2 |s - E z + e|^2 + lambda'e + beta/2 |e|^2``, with
    ``rho = 2 beta``. Source: W. Tang, *Methods of Distributed and Nonlinear Process Control*,
    PhD thesis, University of Minnesota, 2020, Algorithms 7.1 to 7.3.
    """

    CONFIG = ellada_options()
    _can_prepare = True

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.algorithms.ellada import Ellada as Method
        from pyomo_dmpc.plugins.distributed import DistributedSession

        return DistributedSession(
            algebra, numbers, lambda c: Method(c.variant, c.acceleration, c.preset)
        )


@register("dmpc.newton", "Interior point whose linear algebra stays in the subsystems")
class Newton(Plugin):
    """Newton's method on the KKT conditions of ``min f(x) - mu sum(log(slacks))``, ``c(x) = 0``.

    With ``L = f + y'c``, each worker factorises its own block of ``[[H + Z/S, J'], [J, 0]]``, and
    the coordinator the system in the variables that workers share. The iterates are those of the
    undivided problem. Source: A. Wächter and L. T. Biegler, Mathematical Programming 106, 2006.
    """

    CONFIG = newton_options()
    _can_prepare = True

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.newton import NewtonSession

        return NewtonSession(algebra, numbers)


@register("dmpc.decentralized", "Baseline: each subsystem alone, its interactions ignored")
class Decentralized(Plugin):
    """Each subsystem solves ``min f_i(x_i, s)`` subject to ``c_i(x_i, s)``, with ``s`` constant.

    The others' variables ``s`` keep the values of this solver object's first solve. It is never
    reported as optimal. Source: B. T. Stewart, *Plantwide Cooperative Distributed Model
    Predictive Control*, PhD thesis, University of Wisconsin-Madison, 2010.
    """

    CONFIG = subsystem_options()

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.baselines import DecentralizedSession

        return DecentralizedSession(algebra, numbers)


@register("dmpc.noncooperative", "Baseline: best responses, towards a Nash point")
class Noncooperative(Plugin):
    """All subsystems at once set ``u_i += w (argmin f_i(u_i, u_others) - u_i)``, repeatedly.

    Each holds the whole plant's equations, but only its own cost, bounds and inequalities. A
    fixed point is a Nash point, and is never reported as optimal. Source: W. Tang, *Methods of
    Distributed and Nonlinear Process Control*, PhD thesis, University of Minnesota, 2020, (5.43).
    """

    CONFIG = noncooperative_options()

    def _new_session(self, algebra: Any, numbers: Any) -> Any:
        from pyomo_dmpc.plugins.baselines import NoncooperativeSession

        return NoncooperativeSession(algebra, numbers)
