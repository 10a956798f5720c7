"""What is released stays as it is, and what is optional stays optional."""

import dataclasses
import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pyomo.environ as pyo
import pytest
from learning_models import linear
from pyomo.contrib.solver.common.config import SolverConfig

import dmpc_flowsheets
import pyomo_dmpc as dmpc
from pyomo_dmpc.agents.transports.mpi import communicator
from pyomo_dmpc.cli import main

RELEASED = Path(__file__).parent / "data" / "interface.txt"
#: Users get these back from public functions, but never import or construct them.
RESULTS = {
    "control.simulation.runs": ["Run", "Comparison"],
    "feedback.gains": ["Gain"],
    "feedback.topology": ["NetworkDesign"],
    "learning.adp.policy": ["Policy"],
    "learning.dissipativity.design": ["LearnedPID"],
    "lyapunov.reports": ["Certificate", "Design"],
    "partition.linear": ["Grouping"],
    "plugins.results": ["Report"],
    "plugins.compare_splits": ["SplitComparison"],
    "partition.decompose.block": ["Decomposition"],
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pyomo_dmpc")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(cls, name, None)
        yield f"{cls.__name__}.{name}{signature(member) if callable(member) else ''}"


def options(plugin, config):
    for name in config:
        if name in ("tee", "time_limit", "threads") or name not in SolverConfig():
            yield f"{plugin} {name}"


def interface():
    for package in (dmpc, dmpc_flowsheets):
        for name in package.__all__:
            public = getattr(package, name)
            # A LearnedUnit is trained, loaded or copied from PyTorch.
            yield f"{package.__name__}.{name}{'' if name == 'LearnedUnit' else signature(public)}"
            if inspect.isclass(public):
                yield from members(public)
    for module, names in RESULTS.items():
        for name in names:
            yield from members(getattr(import_module(f"pyomo_dmpc.{module}"), name))
    yield from options("dmpc.decompose", pyo.TransformationFactory("dmpc.decompose").CONFIG)
    for name in sorted(pyo.SolverFactory):
        if name.startswith("dmpc."):
            yield from options(name, pyo.SolverFactory(name).CONFIG)
    for name, command in main.commands.items():
        flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
        yield " ".join(["dmpc", name, *flags])


def extends(new, old):
    """Whether every call of the old signature means the same with the new one."""
    (name, _, before), (new_name, _, after) = old.partition("("), new.partition("(")
    if name != new_name or not before:
        return False
    before, after = before[:-1].split(", "), after[:-1].split(", ")
    if before[-1].startswith("**") and before.pop() != after.pop():
        return False
    return after[: len(before)] == before and all("=" in own for own in after[len(before) :])


def test_a_signature_may_only_gain_optional_arguments():
    old = "f(a, *, b=1, **more)"
    assert extends("f(a, *, b=1, c=2, **more)", old)
    broken = ["f(a, c=2, *, b=1, **more)", "f(a, *, b=2, **more)", "f(a, *, b=1, c, **more)"]
    assert not any(extends(new, old) for new in [*broken, "f(a, *, b=1, c=2)"])


def test_the_public_interface_is_the_released_one():
    released, present = set(RELEASED.read_text("utf-8").splitlines()), set(interface())
    lost = [line for line in released - present if not any(extends(new, line) for new in present)]
    assert sorted(lost) == [], "Scripts that use these may break."
    assert sorted(present - released) == [], f"Make these private, or add them to {RELEASED.name}."


def test_the_import_loads_no_numerics_and_no_extra():
    script = "import sys, pyomo_dmpc, dmpc_flowsheets; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    heavy = {"casadi", "pandas", "scipy", "networkx", "matplotlib", "idaes", "torch", "dask"}
    assert "pyomo_dmpc" in loaded.split()
    assert not heavy & set(loaded.split())


def certify():
    solver = pyo.SolverFactory("dmpc.lyapunov_bilevel")
    solver.solve(dmpc_flowsheets.three_state_system(), radius=0.2)


def train():
    data = dmpc.excite(linear([[-1]], [[1]], limit=1), 30, 1, start={"x1": (-1, 1)})
    dmpc.train_lstm(data, "x1", "u1")


def tune():
    m = dmpc_flowsheets.polymerization_reactor(samples=1)
    dmpc.learn_pid(
        dmpc.excite(m, 20, 10, outputs=m.y, disturbances=m.d, amplitude=1), m.y, m.u, m.d
    )


@pytest.mark.parametrize(
    ("module", "extra", "feature"),
    [
        ("idaes", "idaes", dmpc_flowsheets.flash_recycle),
        ("pyscipopt", "global", certify),
        ("mpi4py.MPI", "mpi", communicator.__wrapped__),
        ("torch", "learn", train),
        ("cvxpy", "learn", tune),
        ("sklearn.decomposition", "learn", tune),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, extra, feature, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "pyomo-dmpc\[{extra}\]"'):
        feature()
