import json

import pytest
from click.testing import CliRunner

import dmpc_flowsheets
from pyomo_dmpc.cli import main

MODEL_FILE = """
import pyomo.environ as pyo

def build(limit=10):
    print("building")
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["[red]", "b"])
    a, b = m.unit.values()
    a.x, b.x = pyo.Var(bounds=(0, limit)), pyo.Var(bounds=(0, limit))
    b.total = pyo.Constraint(expr=a.x + b.x == 4)
    m.cost = pyo.Objective(expr=a.x**2 + 3 * b.x**2)
    return m
"""


def dmpc(*arguments):
    return CliRunner().invoke(main, arguments)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "plant.py").write_text(MODEL_FILE)
    return str(tmp_path / "plant.py")


def test_list():
    assert all(name in dmpc("list").stdout for name in dmpc_flowsheets.__all__)


def test_run_shows_progress_subsystems_and_both_controllers():
    result = dmpc("run", "quadruple_tank", "--steps", "3")
    assert result.exit_code == 0
    assert "3/3" in result.stderr
    for text in ("unit[1]", "rounds per step", "ms per step", "dmpc.ellada", "dmpc.ipopt"):
        assert text in result.stdout


def test_run_a_users_model_as_json(file):
    result = dmpc("run", f"{file}:build", "--solver", "admm", "--json")
    runs = json.loads(result.stdout)["runs"]
    assert [run["solver"] for run in runs] == ["dmpc.admm", "dmpc.ipopt"]
    assert [run["cost"] for run in runs] == pytest.approx([12, 12])


def test_an_infeasible_model_gives_status_1(file):
    result = dmpc("run", f"{file}:build(limit=1)", "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["runs"][0]["status"] == "infeasible"


def test_inspect(file):
    first = json.loads(dmpc("inspect", "tank_ring(3)", "--json").stdout)["subsystems"][0]
    assert (first["freedom"], first["copies"], first["reads_from"]) == (40, 80, ["unit[1]"])
    assert first["variable_scales"][1] == pytest.approx(12.6)
    assert "[red]" in dmpc("inspect", f"{file}:build").stdout


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("quadruple_tanks", "Did you mean 'quadruple_tank'"),
        ("tank_ring(1)", "at least 2 units"),
        ("tank_ring(n", "Cannot read"),
        ("missing.py:build", "no file 'missing.py'"),
        ("{file}", "Name the function"),
        ("{file}:built", "Did you mean 'build'"),
    ],
)
def test_a_wrong_model_argument(model, message, file):
    result = dmpc("run", model.format(file=file))
    assert result.exit_code == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr
