"""Flexible design with the correction loop of section 10.4 of Tang's thesis."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.dynamics.continuous.steady import Specifications
from pyomo_dmpc.lyapunov.analysis.examination import Examination
from pyomo_dmpc.lyapunov.analysis.flexibility import exposure, flexibility_test
from pyomo_dmpc.lyapunov.design.exchange import DesignIterate, RobustDesign
from pyomo_dmpc.lyapunov.design.trials import run_trials
from pyomo_dmpc.lyapunov.function import Lyapunov
from pyomo_dmpc.lyapunov.level_set import level_inside_ball
from pyomo_dmpc.lyapunov.options import BilevelOptions, required
from pyomo_dmpc.lyapunov.reports import Certificate, Design
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.time.horizon import as_list
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import depends, is_affine

#: The loop ends when the corrections change by less than this share. They come from a few random
#: signals, so more digits would mean nothing.
_SETTLED = 0.02
#: A simulation counts as asking for at most this multiple of a correction, even if it runs away.
_MOST_GROWTH = 1e3
#: If the given plant is not flexible, the design starts from the level set within this radius.
_FIRST_RADIUS = 0.05


class FlexibleDesigner:
    """Alternates between a design for given corrections and simulations that update them.

    The first correction is how much higher ``V`` rises in simulations than in theory. The second is
    the simulated operating cost over that of the baseline law.
    """

    def __init__(self, function: Lyapunov, options: BilevelOptions) -> None:
        self._function, self._options = function, options
        declared = self._declared = function._declaration()
        named = (
            series for key in as_list(options.design) for series in declared.catalogue.all(key)
        )
        self._variables = list(dict.fromkeys(named))
        self._check()
        self._specifications = Specifications(
            declared.catalogue, options.specifications, "specifications"
        )
        costs = {"capital_cost": options.capital_cost, "operating_cost": options.operating_cost}
        self._extras = {name: 0 if cost is None else cost for name, cost in costs.items()}
        self._extras |= self._specifications.extras
        plant = function._plant(self._extras, self._variables)
        system = self._given = System(plant, function._frame)
        system.require_autonomous()
        exposure(system)  # It refuses disturbances that the theory does not cover.
        if not is_affine(system.rates, system.u) or system.driven_residuals.numel():
            raise ValueError(
                "A flexible design needs inputs that enter as x' = f(x) + g(x) u, for its baseline "
                "law. Declare the terms that do as the inputs."
            )
        if depends(plant.extras["capital_cost"], plant.w.symbols):
            raise ValueError("capital_cost depends on a disturbance. Put that in operating_cost.")

    def run(self) -> Design:
        options, given = self._options, self._given
        deadline = time.monotonic() + (options.time_limit or math.inf)
        level = self._test(given, rigorous=False).level or level_inside_ball(given, _FIRST_RADIUS)
        first = _rescaled(given, 1 / level)
        initial = first.at_center(first.scaled(first.plant.extras["capital_cost"]))[0]
        initial += self._trials(first)[1]
        designs = RobustDesign(first, self._specifications, options)
        corrections, records = np.array([options.correction, 1.0]), []
        last, status = None, Status.ITERATION_LIMIT
        for number in range(1, options.max_iter + 1):
            candidate = designs.solve(*corrections)
            test = None if candidate is None else self._test(candidate.system, rigorous=False)
            if candidate is None or test is None or not (test.level and test.boundary):
                status = Status.FAILED
                break
            largest, operating = self._trials(candidate.system)
            last = candidate, corrections, candidate.capital + operating
            records.append(
                {"iteration": number, "cost": last[2], "correction": corrections[0]}
                | {"cost_correction": corrections[1], **self._design_of(candidate.system)}
            )
            for stream in options.tee:
                print(", ".join(f"{k} = {v:.5g}" for k, v in records[-1].items()), file=stream)
            ratio = operating / candidate.baseline if candidate.baseline else 1.0
            observed = np.array(
                [max(largest / test.level, 1), ratio if 0 < ratio < math.inf else 1]
            )
            # The corrections are the running mean of what was observed, as in the thesis.
            change = (np.minimum(observed, _MOST_GROWTH * corrections) - corrections) / number
            if np.all(np.abs(change) <= _SETTLED * corrections) and largest <= test.boundary:
                status = Status.SOLVED if candidate.is_settled else Status.INACCURATE
                break
            if time.monotonic() > deadline:
                status = Status.TIME_LIMIT
                break
            corrections = corrections + change
        if last is None:
            return self._no_design(initial, corrections[0])
        return self._result(*last, status, initial, records)

    def _result(
        self,
        candidate: DesignIterate,
        corrections: Array,
        cost: float,
        status: Status,
        initial: float,
        records: list[dict[str, Any]],
    ) -> Design:
        # The scale of V is arbitrary, so P gets back the trace that the user gave it.
        ratio = np.trace(self._given.frame.matrix) / np.trace(candidate.system.frame.matrix)
        system = _rescaled(candidate.system, ratio)
        test = self._test(system, rigorous=True, correction=float(corrections[0]))
        remark = {
            Status.SOLVED: "",
            Status.FAILED: " No design was found for the corrections that simulations ask for.",
            Status.INACCURATE: " The search for worse states did not settle.",
            Status.ITERATION_LIMIT: " The corrections did not settle. Raise max_iter=.",
            Status.TIME_LIMIT: " The time ran out before the corrections settled.",
        }[status]
        if not test.flexible:
            status = Status.INFEASIBLE
        elif status is Status.SOLVED:
            status = test._status
        if status not in (Status.INFEASIBLE, Status.FAILED) and self._options.load_solutions:
            _apply(self._function, self._variables, system)
        center = system.named_state(np.zeros(system.n))
        center.update(system.named_inputs(np.zeros(system.u.numel())))
        return Design(
            P=system.frame.matrix,
            cost=cost,
            initial_cost=float(initial),
            iterations=len(records),
            level=test.level or math.nan,
            design=self._design_of(system),
            center=center,
            correction=float(corrections[0]),
            cost_correction=float(corrections[1]),
            test=test,
            message=f"The design costs {cost:.6g}, against {initial:.6g} before.{remark} "
            f"Its correction, {corrections[0]:.3g}, comes from simulations. {test.message}",
            _status=status,
            _records=records,
        )

    def _no_design(self, initial: float, correction: float) -> Design:
        return Design(
            P=self._given.frame.matrix,
            cost=math.nan,
            initial_cost=float(initial),
            iterations=0,
            level=math.nan,
            message=f"No flexible design was found with the correction {correction:.3g}. Widen "
            "the bounds of the design, relax specifications=, or lower uncertainty=.",
            _status=Status.INFEASIBLE,
        )

    def _test(self, system: System, rigorous: bool, correction: float = 1.0) -> Certificate:
        options = self._options
        exam = Examination(system, options, rigorous)
        return flexibility_test(
            exam, options.uncertainty, required(options.time_constant), correction, None
        )

    def _trials(self, system: System) -> tuple[float, float]:
        """The largest ``V`` and the mean operating cost in closed loops."""
        if self._options.controller is None:
            return run_trials(system, self._options)
        # The user's controller is built on a copy of the model that has this design.
        model, memo = self._declared.catalogue.model, dict[Any, Any]()
        twin = model.clone(memo)
        function = memo.get(id(self._function))
        if function is None:
            raise ValueError("controller= needs the Lyapunov function on the model: m.clf = ...")
        catalogue = function._declaration().catalogue
        _apply(
            function, [catalogue.one(series.name) for series in self._variables], system, fix=True
        )
        controller = self._options.controller(twin)
        if not hasattr(controller, "_horizon"):
            raise TypeError(f"controller= must return a Controller, not {controller!r}.")
        measured = {
            f"'{s.name}'": self._declared.catalogue.one(s.name).member for s in controller._measured
        }
        plant = self._function._plant(self._extras | measured, self._variables)
        with LoggingIntercept(None, "pyomo.dmpc"):
            return run_trials(
                System(plant, system.frame, system.design_values), self._options, controller
            )

    def _design_of(self, system: System) -> ValuesByName:
        values = zip(system.plant.p.names, system.design_values.tolist(), strict=True)
        return ValuesByName(self._declared.catalogue, values)

    def _check(self) -> None:
        options, declared = self._options, self._declared
        self._function._require_quadratic()
        if options.capital_cost is None and options.operating_cost is None:
            raise ValueError("A flexible design needs capital_cost=, operating_cost= or both.")
        if options.controller is not None and not callable(options.controller):
            raise TypeError(
                "controller= takes a function that builds one for each design, such as "
                "lambda m: dmpc.Controller(m)."
            )
        for series in self._variables:
            if series in declared.states + declared.inputs + declared.disturbances:
                raise ValueError(
                    f"design= names '{series.name}', which the Lyapunov function declares. The "
                    "steady state is designed anyway, so leave it out."
                )
            if series.member.is_variable_type() and not series.member.is_continuous():
                raise ValueError(
                    f"design= names '{series.name}', which is discrete. Try each value."
                )


def _rescaled(system: System, factor: float) -> System:
    frame = replace(system.frame, P=factor * system.frame.matrix, inputs=system.steady_inputs)
    return System(system.plant, frame, system.design_values)


def _apply(function: Lyapunov, variables: list[Series], system: System, fix: bool = False) -> None:
    function._frame = replace(system.frame, input_scale=function._frame.input_scale)
    for series, number in zip(variables, system.design_values.tolist(), strict=True):
        for member in series.at.values():
            member.set_value(number)
            if fix and member.is_variable_type():
                member.fix()
