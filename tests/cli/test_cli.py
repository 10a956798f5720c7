import json
import subprocess
import sys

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


CONTROLLER_FILE = """
import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank

def build():
    return dmpc.Controller(quadruple_tank(100, 10), realtime=True, rate_limit=0.01)
"""


def test_the_comparison_with_the_baselines_from_one_command(tmp_path):
    report = tmp_path / "tank.html"
    arguments = ["--baselines", "--steps", "12", "--report", str(report), "--json"]
    result = dmpc("run", "quadruple_tank(200, 20)", *arguments)
    ellada, central, *baselines = json.loads(result.stdout)["runs"]
    assert result.exit_code == 0
    assert ellada["cost"] == pytest.approx(central["cost"], rel=1e-6)
    assert [run["cost"] > 1.2 * central["cost"] for run in baselines] == [True, True]
    assert "dmpc.noncooperative" in report.read_text("utf-8")


def test_run_a_users_controller(tmp_path):
    (tmp_path / "control.py").write_text(CONTROLLER_FILE)
    model = f"{tmp_path / 'control.py'}:build"
    own, central = json.loads(dmpc("run", model, "--steps", "5", "--json").stdout)["runs"]
    free = json.loads(dmpc("run", "quadruple_tank(100, 10)", "--steps", "5", "--json").stdout)
    assert own["solver"] == "dmpc.newton in real time"
    assert own["cost"] == pytest.approx(central["cost"], rel=1e-2)
    assert central["cost"] > 1.02 * free["runs"][1]["cost"]


def test_the_report_of_a_single_solve(file, tmp_path):
    assert dmpc("run", f"{file}:build", "--report", str(tmp_path / "out.html")).exit_code == 0
    assert "Convergence" in (tmp_path / "out.html").read_text("utf-8")
    result = dmpc("run", f"{file}:build", "--report", str(tmp_path / "absent" / "out.html"))
    assert (result.exit_code, "building" in result.stderr) == (1, False)


def test_inspect_compares_measures_draws_and_saves(file, tmp_path):
    plot, saved = tmp_path / "split.svg", tmp_path / "split.json"
    flags = ["--measure", "--plot", str(plot), "--save", str(saved)]
    record = json.loads(dmpc("inspect", f"{file}:build", "--json", *flags).stdout)
    assert record["recommended"] == record["splits"][0]["split"]
    assert record["splits"][0]["cost"] == pytest.approx(12)
    assert "<svg" in plot.read_text() and json.loads(saved.read_text())["version"] == 1
    assert "Recommended: 'units'" in dmpc("inspect", "quadruple_tank").stdout
    assert "Recommended" not in dmpc("inspect", "quadruple_tank", "--no-splits").stdout
    assert "End the name in .png" in dmpc("inspect", "quadruple_tank", "--plot", "a.txt").stderr


def test_warnings_stay_out_of_the_json(file):
    command = [sys.executable, "-c", "from pyomo_dmpc.cli import main; main()"]
    done = subprocess.run([*command, "run", f"{file}:build(1)", "--json"], capture_output=True)
    assert [run["status"] for run in json.loads(done.stdout)["runs"]] == ["infeasible"] * 2
    assert b"found no optimum" in done.stderr


def test_the_costs_of_a_plant_at_rest_are_not_compared():
    assert "None is compared" in dmpc("run", "polymerization_reactor(3)", "--steps", "1").stdout
