"""Seeded reactor networks that are hard to scale, and a judge of the answers to them.

A network is built around a point that is known to be feasible, and its cost is bounded below.
It is written twice. The *model* is as an engineer would write it, in awkward units. The *twin*
has the same solutions, but each variable is divided by its known value, each row by its largest
term, pressures are measured from the line pressure, and an overall balance replaces the balance
of each recycle's mixer. So nothing large cancels in the twin, and a small residual there means
a small error.
"""

import logging
import math
import random
from dataclasses import dataclass, field
from itertools import count

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from pyomo.common.errors import ApplicationError
from pyomo.network import Arc, Port

#: How far an answer may be from an optimum, relative to each variable's own size.
TOLERANCE = 1e-4
#: A variable that ends below this fraction of its known value is judged as if it were that large.
SMALLEST_SIZE = 1e-3
#: The weight that holds the judge's solve near the answer, where the optimum is not unique.
#: It lets pass a slope below ``PROXIMAL_WEIGHT * TOLERANCE``, in a cost of order one.
PROXIMAL_WEIGHT = 1e-2
#: A violation of the twin that is mere rounding, in pressures that nearly cancel in the model.
EXACT = 1e-10
#: The judge starts this far from the answer, so that it does not stay on a saddle point.
NUDGE = 1e-3

#: Rates as functions of the concentration over its known value.
KINETICS = {
    "first order": lambda c: c,
    "second order": lambda c: c**2,
    "half order": lambda c: pyo.sqrt(c),
    "saturating": lambda c: 1.3 * c / (0.3 + c),
    "inhibited": lambda c: 2.3 * c / (1 + c + 0.3 * c**2),
}


@dataclass
class Section:
    """A part of the flowsheet with one inlet and one outlet."""

    kind: str
    parts: list["Section"] = field(default_factory=list)
    #: Of a reactor: the fraction of the fresh reactant that it converts.
    conversion: float = 0.0
    #: Of a branching: the share of the first branch. Of a recycle: the share that leaves.
    fraction: float = 1.0

    def total_conversion(self):
        return self.conversion + sum(part.total_conversion() for part in self.parts)


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _random_section(rng, conversion, depth, circulation, kind=None):
    """``circulation`` is the flow here over the fresh feed, which nested recycles multiply."""
    if kind is None:
        kinds = ["reactor", "series", "branches"] + ["recycle"] * (circulation <= 1e4)
        kind = rng.choice(kinds) if depth else "reactor"

    def part(share, flow=1.0):
        return _random_section(rng, share * conversion, depth - 1, flow * circulation)

    share = rng.uniform(0.2, 0.8)
    if kind == "series":
        return Section(kind, [part(share), part(1 - share)])
    if kind == "branches":
        other = part(1 - share) if rng.random() < 0.6 else Section("bypass")
        return Section(kind, [part(share), other], fraction=share)
    if kind == "recycle":
        purge = max(10 ** -rng.choice([1, 2, 3, 4, 5, rng.uniform(1, 5)]), 1e-5 * circulation)
        return Section(kind, [part(1, 1 / purge)], fraction=purge)
    return Section(kind, conversion=conversion)


@dataclass
class Quantity:
    """A variable. Its value in the model is ``offset + scale`` times its value in the twin."""

    variable: object
    scale: float
    offset: float
    known: float
    is_pressure: bool


class _Writer:
    """Writes a network as the model or as the twin. Both draw the same random numbers.

    A stream maps ``F`` (flow), ``A`` (reactant), and perhaps ``T`` (trace species) and ``P``
    (pressure) to quantities. While the network is written, every variable is at the known point.
    """

    def __init__(self, seed, is_twin):
        self.rng = rng = random.Random(seed)
        self.is_twin = is_twin
        self.optimises = rng.random() < 0.65
        self.has_arcs = rng.random() < 0.4
        self.has_pressure = rng.random() < 0.6
        self.is_bounded = self.optimises or rng.random() < 0.6
        self.flow, self.volume, self.money, reactant = (self.unit_size() for _ in range(4))
        self.feed = {"F": self.flow, "A": reactant}
        self.species = ["A", "T"] if rng.random() < 0.6 else ["A"]
        self.feed["T"] = reactant * _log_uniform(rng, 1e-12, 1e-5)
        # The trace species is a by-product, or a pollutant that the reactors destroy.
        self.trace_yield = rng.choice([rng.uniform(1, 10), -rng.uniform(0.3, 1)])
        self.line_pressure = rng.choice([2e7, 1e5, 200.0, self.unit_size()])
        self.drop = self.line_pressure * _log_uniform(rng, 1e-7, 1e-2)
        self.model = pyo.ConcreteModel(name=f"network {seed}")
        self.quantities, self.decisions, self.costs, self.reactors = [], [], [], []
        self.by_expression = {}
        self.write()

    def unit_size(self):
        return self.rng.choice([1e-6, 1.0, 1e7, *(_log_uniform(self.rng, 1e-6, 1e7),) * 3])

    def write(self):
        rng = self.rng
        conversion = rng.choice([rng.uniform(0.3, 0.9), 0.99])
        kind = rng.choice(["recycle"] * 4 + ["series", "branches"])
        plan = _random_section(rng, conversion, rng.choice([1, 2, 2, 3]), 1.0, kind)
        source = self.unit("feed")
        stream = {key: self.variable(source, key, self.feed[key]) for key in ["F", *self.species]}
        if self.has_pressure:
            stream["P"] = self.pressure(source, "P", 0.0)
        is_pressure_driven = self.has_pressure and rng.random() < 0.6
        for key, member in stream.items():
            if key != "F" or not is_pressure_driven:
                self.raw(member).fix()
        product = self.section(plan, self.outlet(source, stream))
        if self.has_pressure:
            product = self.valve(product)
        if is_pressure_driven:
            self.raw(product["P"]).fix()
        self.specify(product)
        pyo.TransformationFactory("network.expand_arcs").apply_to(self.model)

    def specify(self, product):
        """Add the product's limits, and the cost or a design specification."""
        rng = self.rng
        for key in self.species:
            if rng.random() < (0.8 if self.optimises else 0.3):
                self.limit(f"limit_{key}", product[key])
        if not self.optimises:
            if rng.random() < 0.3:
                _, volume, _ = max(self.reactors, key=lambda reactor: reactor[0])
                self.raw(volume).unfix()
                self.raw(product["A"]).fix()
            return
        self.costs.append(rng.uniform(0, 1) * self.relative(product["A"]))
        self.costs.append(rng.uniform(0.2, 2) * (self.relative(product["F"]) - 1.2) ** 2)
        sense = rng.choice([pyo.minimize, pyo.minimize, pyo.maximize])
        if self.is_twin:
            self.model.cost = pyo.Objective(expr=sum(self.costs))
        else:
            self.money *= int(sense)
            self.model.cost = pyo.Objective(expr=self.money * sum(self.costs), sense=sense)

    # Variables and rows

    def unit(self, kind):
        unit = pyo.Block()
        number = len(list(self.model.component_objects(pyo.Block, descend_into=False)))
        self.model.add_component(f"{kind}{number}", unit)
        return unit

    def add(self, unit, name, known, scale, offset, is_pressure):
        variable = pyo.Var(initialize=known if self.is_twin else offset + scale * known)
        unit.add_component(name, variable)
        self.quantities.append(Quantity(variable, scale, offset, known, is_pressure))
        expression = scale * variable if self.is_twin else variable
        # Holding the expression keeps its id from being used again.
        self.by_expression[id(expression)] = (expression, self.quantities[-1])
        return expression

    def variable(self, unit, name, known, is_bounded=False):
        expression = self.add(unit, name, 1.0, known, 0.0, False)
        if is_bounded or self.is_bounded:
            self.raw(expression).setlb(0)
        return expression

    def pressure(self, unit, name, gauge):
        """``gauge`` is the known pressure above the line's, in typical pressure drops."""
        return self.add(unit, name, gauge, self.drop, self.line_pressure, True)

    def quantity(self, expression):
        return self.by_expression[id(expression)][1]

    def raw(self, expression):
        return self.quantity(expression).variable

    def gauge(self, pressure):
        return self.quantity(pressure).known

    def relative(self, expression):
        return expression / pyo.value(expression)

    def decision(self, unit, name, known, lowest=0.3, highest=3.0):
        """A variable that a simulation fixes. ``lowest`` and ``highest`` are relative."""
        rng, expression = self.rng, self.variable(unit, name, known)
        variable = self.raw(expression)
        if not self.optimises or (self.decisions and rng.random() < 0.25):
            variable.fix()
            return expression
        self.decisions.append(variable)
        lower, upper = (1 + (end - 1) * rng.uniform(0.1, 1) for end in (lowest, highest))
        variable.bounds = (lower * variable.value, upper * variable.value)
        weight, target = rng.uniform(0.2, 2), rng.uniform(lowest, highest)
        # A decision without a cost of its own may leave the optimum not unique.
        shape = rng.choices(["quadratic", "linear", "free"], [6, 3, 1])[0]
        if shape == "quadratic":
            self.costs.append(weight * (self.relative(expression) - target) ** 2)
        elif shape == "linear":
            self.costs.append(weight * self.relative(expression))
        return expression

    def limit(self, name, expression):
        """An upper limit with room at the known point, as a bound or as a row."""
        room, variable = self.rng.choice([1.02, 1.1, 1.5, 5]), self.raw(expression)
        if self.rng.random() < 0.5:
            variable.setub(room * variable.value)
        else:
            row = pyo.Constraint(expr=variable <= room * variable.value)
            variable.parent_block().add_component(name, row)

    def equation(self, unit, name, left, right, size):
        row = (left - right) / size == 0 if self.is_twin else left == right
        unit.add_component(name, pyo.Constraint(expr=row))

    # Streams

    def outlet(self, unit, stream, name="outlet"):
        if not self.has_arcs:
            return stream
        members = {key: self.raw(member) for key, member in stream.items() if key != "port"}
        unit.add_component(name, Port(initialize=members))
        return stream | {"port": unit.component(name)}

    def inlet(self, unit, stream, name="inlet"):
        """The stream as the unit reads it: its own copy behind an Arc, or the stream itself."""
        if not self.has_arcs:
            return stream
        own = self.outlet(unit, self.like(unit, name, self.known(stream)), name)
        self.connect(stream, own)
        return own

    def connect(self, source, destination):
        port = destination["port"]
        name = f"to_{port.parent_block().local_name}_{port.local_name}"
        self.model.add_component(name, Arc(source=source["port"], destination=port))

    def known(self, stream):
        return {
            key: self.gauge(member) if key == "P" else self.quantity(member).scale
            for key, member in stream.items()
            if key != "port"
        }

    def like(self, unit, name, known):
        return {
            key: (self.pressure if key == "P" else self.variable)(unit, f"{name}_{key}", value)
            for key, value in known.items()
        }

    def carried(self, stream, key):
        return stream["F"] if key == "F" else stream["F"] * stream[key]

    def made(self, conversion, key):
        """The flow of ``key`` that converting this fraction of the fresh reactant adds."""
        factor = {"F": 0.0, "A": -1.0, "T": self.trace_yield}[key]
        return factor * conversion * self.flow * self.feed[key]

    # Units

    def section(self, plan, stream):
        if plan.kind == "series":
            for part in plan.parts:
                stream = self.section(part, stream)
                if self.has_pressure and self.rng.random() < 0.2:
                    stream = self.valve(stream)
            return stream
        return stream if plan.kind == "bypass" else getattr(self, plan.kind)(plan, stream)

    def reactor(self, plan, stream):
        rng, unit = self.rng, self.unit("reactor")
        inlet = self.inlet(unit, stream)
        volume = self.decision(unit, "volume", self.volume * rng.uniform(0.5, 2))
        activity = self.relative(volume)
        if rng.random() < 0.3:
            temperature = self.decision(unit, "temperature", rng.uniform(300, 600), 0.9, 1.1)
            activity *= pyo.exp(rng.uniform(5, 15) * (1 - 1 / self.relative(temperature)))
        outlet, flow, rates = dict(inlet), pyo.value(inlet["F"]), {}
        kinetics = rng.choice(list(KINETICS))
        for key in self.species:
            made = self.made(plan.conversion, key)
            known = pyo.value(inlet[key]) + made / flow
            outlet[key] = self.variable(unit, key, known, kinetics == "half order")
            if key == "A":
                law = KINETICS[kinetics](self.relative(outlet["A"]))
            elif made > 0:
                law = self.relative(outlet["A"]) * self.relative(volume)
            else:
                law = self.relative(outlet["T"])
            rates[key] = made * activity * law
            if rng.random() < 0.3:
                rate = self.variable(unit, f"rate_{key}", abs(made))
                sign = math.copysign(1, made)
                self.equation(unit, f"kinetics_{key}", rate, sign * rates[key], abs(made))
                rates[key] = sign * rate
            entering, leaving = self.carried(inlet, key), self.carried(outlet, key)
            size = max(pyo.value(entering), pyo.value(leaving))
            self.equation(unit, f"balance_{key}", leaving, entering + rates[key], size)
        self.reactors.append((plan.conversion, volume, rates))
        return self.outlet(unit, outlet)

    def valve(self, stream, gauge=None):
        rng, unit = self.rng, self.unit("valve")
        inlet = self.inlet(unit, stream)
        if gauge is None:
            gauge = self.gauge(inlet["P"]) - rng.uniform(0.5, 2)
        outlet = inlet | {"P": self.pressure(unit, "P", gauge)}
        known_drop = (self.gauge(inlet["P"]) - gauge) * self.drop
        drop, flow = inlet["P"] - outlet["P"], pyo.value(inlet["F"])
        opening = self.relative(self.decision(unit, "opening", rng.uniform(0.2, 0.5), 0.5, 2))
        law = rng.choice(["laminar", "laminar", "squared", "root"])
        if law == "root" or rng.random() < 0.2:
            named = self.variable(unit, "drop", known_drop, is_bounded=True)
            self.equation(unit, "difference", named, drop, known_drop)
            drop = named
        if law == "laminar":
            self.equation(unit, "law", inlet["F"], flow / known_drop * opening * drop, flow)
        elif law == "squared":
            driven = flow**2 / known_drop * opening**2 * drop
            self.equation(unit, "law", inlet["F"] ** 2, driven, flow**2)
        else:
            driven = flow / math.sqrt(known_drop) * opening * pyo.sqrt(drop)
            self.equation(unit, "law", inlet["F"], driven, flow)
        return self.outlet(unit, outlet)

    def splitter(self, stream, fraction, is_specified):
        """Two streams. Unless the fraction is specified, the pressures downstream decide it."""
        unit = self.unit("splitter")
        inlet = self.inlet(unit, stream)
        flow = pyo.value(inlet["F"])
        first = self.variable(unit, "first_F", fraction * flow)
        second = self.variable(unit, "second_F", (1 - fraction) * flow)
        self.equation(unit, "balance", inlet["F"], first + second, flow)
        if is_specified:
            share = self.decision(unit, "fraction", fraction, 0.5, min(2, 0.9 / fraction))
            self.equation(unit, "split", first, share * inlet["F"], fraction * flow)
        return (
            self.outlet(unit, inlet | {"F": first}, "first"),
            self.outlet(unit, inlet | {"F": second}, "second"),
        )

    def mixed(self, unit, inlets):
        """The outlet of a mixer, without its balances. It has the first inlet's pressure."""
        flow = sum(pyo.value(inlet["F"]) for inlet in inlets)
        outlet = inlets[0] | {"F": self.variable(unit, "F", flow)}
        for key in self.species:
            known = sum(pyo.value(self.carried(inlet, key)) for inlet in inlets) / flow
            outlet[key] = self.variable(unit, key, known)
        return self.outlet(unit, outlet)

    def balance(self, unit, key, outlet, inlets, sources=()):
        terms = [self.carried(inlet, key) for inlet in inlets] + list(sources)
        leaving = self.carried(outlet, key)
        size = max(abs(pyo.value(term)) for term in [leaving, *terms])
        self.equation(unit, f"balance_{key}", leaving, sum(terms), size)

    def branches(self, plan, stream):
        is_pressure_driven = self.has_pressure and self.rng.random() < 0.7
        streams = self.splitter(stream, plan.fraction, not is_pressure_driven)
        streams = [self.section(*pair) for pair in zip(plan.parts, streams, strict=True)]
        if is_pressure_driven:
            gauge = min(self.gauge(branch["P"]) for branch in streams) - self.rng.uniform(0.5, 2)
            streams = [self.valve(branch, gauge) for branch in streams]
        unit = self.unit("mixer")
        inlets = [self.inlet(unit, branch, f"inlet{i}") for i, branch in enumerate(streams)]
        if is_pressure_driven:
            self.equation(unit, "pressure", inlets[0]["P"], inlets[1]["P"], self.drop)
        outlet = self.mixed(unit, inlets)
        for key in ["F", *self.species]:
            self.balance(unit, key, outlet, inlets)
        return outlet

    def recycle(self, plan, stream):
        rng, unit, purge = self.rng, self.unit("mixer"), plan.fraction
        fresh = self.inlet(unit, stream)
        # The overall balance gives the known point of the recycle before the loop is written.
        flow = pyo.value(fresh["F"])
        known = {"F": flow * (1 - purge) / purge}
        for key in self.species:
            known[key] = pyo.value(fresh[key]) + self.made(plan.total_conversion(), key) / flow
        back = self.like(unit, "back", known)
        mixed, first_reactor = self.mixed(unit, [fresh, back]), len(self.reactors)
        stream = self.section(plan.parts[0], mixed)
        is_pumped = self.has_pressure and rng.random() < 0.5
        if is_pumped:
            stream = self.valve(stream)
        product, returned = self.splitter(stream, purge, not is_pumped)
        if is_pumped:
            self.pump(returned["P"], fresh["P"])
        for key, member in back.items():
            self.equation(unit, f"recycle_{key}", member, returned[key], known[key])
        for key in ["F", *self.species]:
            if self.is_twin:
                rates = [rates[key] for *_, rates in self.reactors[first_reactor:] if key != "F"]
                self.balance(unit, key, product, [fresh], rates)
            else:
                self.balance(unit, key, mixed, [fresh, back])
        return product

    def pump(self, suction, discharge):
        """Its head sets the circulation, against the valves in the loop."""
        unit = self.unit("pump")
        known = (self.gauge(discharge) - self.gauge(suction)) * self.drop
        self.equation(unit, "rise", discharge, suction + self.decision(unit, "head", known), known)


class Network:
    """The network of a seed, with 10 to 80 free variables. ``model`` is at the seed's start."""

    def __init__(self, seed):
        for attempt in count():
            name = f"{seed}.{attempt}"
            self._written = _Writer(name, is_twin=False)
            self.size = sum(not q.variable.fixed for q in self._written.quantities)
            if 10 <= self.size <= 80:
                break
        self._name, self.model = name, self._written.model
        self.optimises = self._written.optimises
        #: The model's cost is this multiple of the twin's.
        self.cost_unit = self._written.money
        rng = random.Random(f"start {seed}")
        self.start = rng.choice([0.0, 1e-13, 1.0, "near"])
        for quantity in self._free(self._written):
            value = self.start
            if value == "near":
                spread = 0.02 if quantity.variable.local_name == "temperature" else 0.2
                near = quantity.known + rng.uniform(-spread, spread)
                value = quantity.offset + quantity.scale * near
            quantity.variable.set_value(value, skip_validation=True)

    def __str__(self):
        kind = "optimisation" if self.optimises else "simulation"
        return f"{kind} of {self.size} variables, start {self.start}"

    @staticmethod
    def _free(written):
        return [quantity for quantity in written.quantities if not quantity.variable.fixed]

    def known_point(self):
        """Points are lists of the twin's free variables."""
        return [quantity.known for quantity in self._free(self._written)]

    def point(self):
        """The model's values, mapped to the twin."""
        return [(q.variable.value - q.offset) / q.scale for q in self._free(self._written)]

    def load(self, point):
        for q, value in zip(self._free(self._written), point, strict=True):
            q.variable.set_value(q.offset + q.scale * value, skip_validation=True)

    def twin(self, point):
        """A new twin at this point."""
        return self._twin(point).model

    def _twin(self, point):
        written = _Writer(self._name, is_twin=True)
        for quantity, value in zip(self._free(written), point, strict=True):
            quantity.variable.set_value(value, skip_validation=True)
        return written

    def optimum_near(self, point, weight=PROXIMAL_WEIGHT):
        """Where pounce ends on the twin from this point, or None if it does not converge."""
        written = self._twin(point)
        twin, rng = written.model, random.Random(0)
        if self.optimises:
            twin.cost.expr += weight / 2 * sum((u - u.value) ** 2 for u in written.decisions)
        else:
            twin.cost = pyo.Objective(expr=0)
        for decision in written.decisions:
            nudged = decision.value + rng.uniform(-NUDGE, NUDGE)
            decision.set_value(nudged, skip_validation=True)
        options = {
            "mu_init": 1e-7,
            "bound_push": 1e-7,
            "bound_frac": 1e-7,
            "bound_relax_factor": 0,
            "max_iter": 300,
        }
        # On a few twins, rounding keeps pounce from the tighter tolerance.
        solver = pyo.SolverFactory("pounce")
        if not any(converges(solver, twin, options | {"tol": tol}) for tol in (1e-10, 1e-9)):
            return None
        return [quantity.variable.value for quantity in self._free(written)]

    def error(self):
        """The distance of the model's values from a local optimum, and the worst variable."""
        point = self.point()
        optimum = self.optimum_near(point) if all(map(math.isfinite, point)) else None
        if optimum is None:
            return math.inf, "pounce finds no optimum from there"
        if self._is_cheaper(point, optimum):
            return 0.0, "feasible, and cheaper than where pounce ends"
        return max(
            # A gauge pressure may be near zero, so its size is the typical drop.
            (abs(x - best) / max(abs(best), 1 if q.is_pressure else SMALLEST_SIZE), q.variable.name)
            for q, x, best in zip(self._free(self._written), point, optimum, strict=True)
        )

    def _is_cheaper(self, point, optimum):
        """A barrier keeps pounce off a bound that costs little, so its point can be the worse."""
        twin = self.twin(point)
        rows = twin.component_data_objects(pyo.Constraint, active=True)
        slacks = [row.slack() for row in rows]
        for variable in twin.component_data_objects(pyo.Var):
            slacks += [variable.value - variable.lb] if variable.has_lb() else []
            slacks += [variable.ub - variable.value] if variable.has_ub() else []
        is_feasible = min(slacks) >= -EXACT
        return self.optimises and is_feasible and twin.cost() <= self.twin(optimum).cost()

    def judge(self, results):
        """``"solved"``, ``"not converged"`` or ``"false"``, and the reason."""
        condition, conditions = results.solver.termination_condition, pyo.TerminationCondition
        if condition in (
            conditions.infeasible,
            conditions.unbounded,
            conditions.infeasibleOrUnbounded,
        ):
            return "false", f"called {condition}"
        if not pyo.check_optimal_termination(results):
            return "not converged", str(results.solver.message)
        error, where = self.error()
        return "solved" if error <= TOLERANCE else "false", f"error {error:.1e}: {where}"


def converges(solver, model, options):
    """Solve quietly with a solver that reads an NL file. Only an optimum is loaded."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        results = solver.solve(model, options=options, load_solutions=False)
        if pyo.check_optimal_termination(results):
            model.solutions.load_from(results)
        return pyo.check_optimal_termination(results)
    except ApplicationError:
        return False
    finally:
        logger.setLevel(level)
