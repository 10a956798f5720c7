"""The solver plugins: each is a name, a class of options and a class of sessions."""

from typing import Any

from pyomo.common.config import ConfigDict

from pyomo_dmpc.coordination.options import (
    AdmmOptions,
    ConsensusOptions,
    CooperativeOptions,
    DistributedOptions,
    ElladaOptions,
    IpoptOptions,
    LagrangianOptions,
    NewtonOptions,
    NoncooperativeOptions,
    PredictionOptions,
)
from pyomo_dmpc.plugins.base import Plugin, register


@register("dmpc.ipopt", "Ipopt in the process, on a compiled model", IpoptOptions)
class IpoptPlugin(Plugin):
    """Solve the undivided problem with the Ipopt that ships inside CasADi.

    Options that are not ours are Ipopt's. Duals follow Pyomo: each is the derivative of the
    optimal objective with respect to the constraint's bound.
    """

    _can_prepare = True
    _passes_options = True

    def _session_class(self, options: IpoptOptions) -> type[Any]:
        from pyomo_dmpc.coordination.central import CentralSession

        return CentralSession


IpoptPlugin.CONFIG.declare("writer_config", ConfigDict(implicit=True))


@register(
    "dmpc.newton", "Interior point whose linear algebra stays in the subsystems", NewtonOptions
)
class NewtonPlugin(Plugin):
    """Newton's method on the KKT conditions of ``min f(x) - mu sum(log(slacks))``, ``c(x) = 0``.

    With ``L = f + y'c``, each worker factorises its own block of ``[[H + Z/S, J'], [J, 0]]``, and
    the coordinator the system in the variables that workers share. The iterates are those of the
    undivided problem. Source: A. Wächter and L. T. Biegler, Mathematical Programming 106, 2006.
    """

    _can_prepare = True

    def _session_class(self, options: NewtonOptions) -> type[Any]:
        from pyomo_dmpc.coordination.interior_point import NewtonSession

        return NewtonSession


@register(
    "dmpc.ellada", "Two-layer augmented Lagrangian method for nonconvex subsystems", ElladaOptions
)
class ElladaPlugin(Plugin):
    """ELL, ELLA and ELLADA: ADMM on ``s - E z + e = 0``, and multipliers on ``e = 0``.

    ``L = f + y'(s - E z + e) + rho/2 |s - E z + e|^2 + lambda'e + beta/2 |e|^2``, with
    ``rho = 2 beta``. Source: W. Tang, *Methods of Distributed and Nonlinear Process Control*,
    PhD thesis, University of Minnesota, 2020, Algorithms 7.1 to 7.3.
    """

    _can_prepare = True

    def _session_class(self, options: ElladaOptions) -> type[Any]:
        from pyomo_dmpc.coordination.ellada.method import ElladaSession

        return ElladaSession


@register("dmpc.admm", "ADMM: consensus, multi-block and Jacobi schemes", AdmmOptions)
class AdmmPlugin(Plugin):
    """Consensus ADMM for ``min sum_i f_i(x_i)`` subject to each ``c_i(x_i)`` and ``s_i = E_i z``.

    With ``L = sum_i f_i + y_i'(s_i - E_i z) + rho/2 |s_i - E_i z|^2`` in scaled variables,
    an iteration minimises ``L`` over each ``x_i``, then over ``z``, and then sets
    ``y_i += rho (s_i - E_i z)``. Source: the account in W. Tang, *Methods of Distributed and
    Nonlinear Process Control*, PhD thesis, University of Minnesota, 2020, section 7.2.
    """

    _can_prepare = True

    def _session_class(self, options: AdmmOptions) -> type[Any]:
        from pyomo_dmpc.coordination.admm import AdmmSession
        from pyomo_dmpc.coordination.baselines.variable_blocks import VariableBlocksSession
        from pyomo_dmpc.coordination.networks.session import EdgeAdmmSession

        if options.scheme == "variable_blocks":
            return VariableBlocksSession
        return EdgeAdmmSession if options.is_on_edges else AdmmSession


@register("dmpc.augmented_lagrangian", "Coordinate descent on a network of DAEs", LagrangianOptions)
class AugmentedLagrangianPlugin(Plugin):
    """Sweeps of neighbours' solves on ``L = f + sum_t w (nu r + mu r^2 / 2)``, then ``nu += mu r``.

    ``r`` is a copy minus its original, or a relaxed equation, and ``w`` the quadrature weight.
    Source: M. A. S. de Aguiar, *Distributed Optimal Control of DAE Systems*, PhD thesis, UFSC and
    NTNU, 2022, Algorithms 2 and 8.
    """

    def _session_class(self, options: LagrangianOptions) -> type[Any]:
        from pyomo_dmpc.coordination.networks.session import LagrangianSession

        return LagrangianSession


@register("dmpc.dual_ascent", "Dual ascent, for strictly convex subsystems", ConsensusOptions)
class DualAscentPlugin(Plugin):
    """Each subsystem minimises ``f_i + y_i's_i``, and then ``y_i += rho (s_i - mean(s))``.

    It only converges if each subsystem's cost is strictly convex in the variables that it shares.
    Source: S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, Foundations and Trends in
    Machine Learning 3, 2011, section 2.2.
    """

    def _session_class(self, options: ConsensusOptions) -> type[Any]:
        from pyomo_dmpc.coordination.dual_ascent import DualAscentSession

        return DualAscentSession


@register(
    "dmpc.cooperative", "Cooperative MPC, whose every iterate is feasible", CooperativeOptions
)
class CooperativePlugin(Plugin):
    """All subsystems at once set ``u_i += w (argmin V(u_i, u_others) - u_i)``, with ``w = 1 / M``.

    ``V`` is the whole plant's cost, with the states eliminated, so each holds the whole model. For
    a nonlinear one, a projected step with Armijo's rule stands for the argmin. Source: B. T.
    Stewart, *Plantwide Cooperative Distributed Model Predictive Control*, PhD thesis, University of
    Wisconsin-Madison, 2010.
    """

    def _session_class(self, options: CooperativeOptions) -> type[Any]:
        from pyomo_dmpc.coordination.cooperative.session import CooperativeSession

        return CooperativeSession


@register(
    "dmpc.interaction_prediction", "Interaction prediction, plain and proximal", PredictionOptions
)
class InteractionPredictionPlugin(Plugin):
    """A coordinator simulates the plant and its adjoint. Each unit then solves its own problem.

    With its interactions frozen and priced, and a proximal term, that gives the step
    ``u_i -= inv(H_i) grad_i J / (1 + gamma)``, where ``H_i`` is the Hessian of the unit's own cost.
    Source: A. Dallagi, N. I. Marcos and J. F. Forbes, *Coordination of Decentralized Large-Scale
    Process Optimal Control Problems*, 2008.
    """

    def _session_class(self, options: PredictionOptions) -> type[Any]:
        from pyomo_dmpc.coordination.cooperative.prediction import PredictionSession

        return PredictionSession


@register(
    "dmpc.decentralized",
    "Baseline: each subsystem alone, its interactions ignored",
    DistributedOptions,
)
class DecentralizedPlugin(Plugin):
    """Each subsystem solves ``min f_i(x_i, s)`` subject to ``c_i(x_i, s)``, with ``s`` constant.

    The others' variables ``s`` keep the values of this solver object's first solve. It is never
    reported as optimal. Source: B. T. Stewart, *Plantwide Cooperative Distributed Model
    Predictive Control*, PhD thesis, University of Wisconsin-Madison, 2010.
    """

    def _session_class(self, options: DistributedOptions) -> type[Any]:
        from pyomo_dmpc.coordination.baselines.decentralized import DecentralizedSession

        return DecentralizedSession


@register(
    "dmpc.noncooperative", "Baseline: best responses, towards a Nash point", NoncooperativeOptions
)
class NoncooperativePlugin(Plugin):
    """All subsystems at once set ``u_i += w (argmin f_i(u_i, u_others) - u_i)``, repeatedly.

    Each holds the whole plant's equations, but only its own cost, bounds and inequalities. A
    fixed point is a Nash point, and is never reported as optimal. Source: W. Tang, *Methods of
    Distributed and Nonlinear Process Control*, PhD thesis, University of Minnesota, 2020, (5.43).
    """

    def _session_class(self, options: NoncooperativeOptions) -> type[Any]:
        from pyomo_dmpc.coordination.baselines.noncooperative import NoncooperativeSession

        return NoncooperativeSession
