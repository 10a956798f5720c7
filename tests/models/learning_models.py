"""Small plants from the thesis and elsewhere, for the tests of learning."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc


def plant(rates, start, inputs=1, theta=(), step=0.1, limit=None, output=None, samples=3):
    """``x' = rates(x, u, theta)``, with the variables x1, x2, u1 and so on."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, samples * step))
    m.theta = pyo.Param(range(len(theta)), initialize=dict(enumerate(theta)), mutable=True)
    x = [pyo.Var(m.time, initialize=float(value)) for value in start]
    u = [pyo.Var(m.time, initialize=0, bounds=limit and (-limit, limit)) for _ in range(inputs)]
    for name, variables in (("x", x), ("u", u)):
        for i, variable in enumerate(variables, start=1):
            m.add_component(f"{name}{i}", variable)
    dx = [DerivativeVar(variable) for variable in x]
    for i, variable in enumerate(dx, start=1):
        m.add_component(f"dx{i}", variable)

    def at(t):
        return [v[t] for v in x], [v[t] for v in u], list(m.theta.values())

    m.ode = pyo.Constraint(range(len(x)), m.time, rule=lambda _, i, t: dx[i][t] == rates(*at(t))[i])
    if output is not None:
        m.y = pyo.Var(m.time, initialize=0)
        m.output = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == output(*at(t)))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=samples, ncp=3)
    for variable in x:
        variable[0].fix()
    for variable in u:
        dmpc.hold_input(variable)
    m.objective = pyo.Objective(
        expr=dmpc.quadrature(m.time, lambda t: sum(v[t] ** 2 for v in x + u))
    )
    return m


def linear(A, B, start=None, **options):
    A, B = np.array(A, float), np.array(B, float)

    def rates(x, u, _):
        return [
            sum(a * v for a, v in zip(row, x + u, strict=True))
            for row in np.hstack([A, B]).tolist()
        ]

    return plant(rates, np.zeros(len(A)) if start is None else start, B.shape[1], **options)


def example_11_48(x, u, theta):
    drift = [theta[0] * x[0] * x[1] - x[0] ** 3, x[0], -x[2], theta[2] * x[0] ** 2 + x[1]]
    return [drift[0], drift[1] + theta[1] * (1 + x[2]) * u[0], drift[2] + u[0], drift[3]]


def example_11_49(x, u, theta):
    """Without parameters, the true plant."""
    phi = theta[0] + theta[1] * x[1] + theta[2] * x[1] ** 2 / 2 if theta else pyo.exp(x[1])
    return [-x[0] + phi * u[0], x[0] * x[1] + u[0], x[1]]


def example_12_1(x, u, _):
    gain = 2 + pyo.cos(2 * x[0])
    return [x[1] - x[0], -(x[0] + x[1]) / 2 + x[1] * gain**2 / 2 + gain * u[0]]


def example_12_2(x, u, _):
    return [x[1] - x[0], (x[0] ** 2 * x[1] - x[0] - x[1]) / 2 + x[0] * u[0]]


def example_12_4(x, u, _):
    return [0.6 * x[1] - 0.4 * pyo.sin(x[0]), 0.3 * u[0] - pyo.sin(x[0]) * pyo.cos(x[1])]


#: The rates, the states, the true parameters, the duration, the gains, and the first error.
SMALL_EXAMPLES = {
    "(11.48)": (example_11_48, 4, (1, 2, 1), 30, ([5, 2, 2, 1], [1, 5, 1.5]), 0.25),
    "(11.49)": (example_11_49, 3, (), 20, (1, [4, 1, 10]), 0.5),
}


def observer_errors(example, starts):
    """The largest final state errors: with exact derivatives, with sampled ones, and with none.

    A start from which the plant itself escapes under ``u = -y`` is drawn again.
    """
    rates, count, true, duration, gains, spread = SMALL_EXAMPLES[example]
    random, errors = np.random.default_rng(0), []
    states = [f"x{i + 1}[*]" for i in range(count)]
    options = {"outputs": states[-1], "start": {}, "amplitude": 0, "derivatives": True}
    while len(errors) < starts:
        start, law = random.uniform(-0.5, 0.5, count), dmpc.PID(states[-1], "u1", -1)
        m = plant(rates, start, theta=true, step=0.05)
        data = dmpc.excite(m, 1, 20 * duration, feedback=law, **options)
        if len(data) <= 20 * duration:
            continue
        guess = np.add(true or 1, random.uniform(-0.5, 0.5, 3))
        m = plant(rates, start + random.uniform(-spread, spread, count), theta=guess, step=0.05)
        sampled, own = data[["time", "u1[*]", states[-1]]], []
        for given, derivatives in ((data, True), (sampled, True), (sampled, False)):
            observer = dmpc.GradientObserver(
                states[-1],
                estimate=m.theta,
                state_gain=gains[0],
                parameter_gain=gains[1],
                derivatives=derivatives,
            )
            own.append(
                (dmpc.estimate(m, given, observer)[states] - data[states]).iloc[-1].abs().max()
            )
        errors.append(own)
    return errors
