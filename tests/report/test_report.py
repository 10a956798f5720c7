"""Plots, reports and tables."""

import base64
import csv
import io
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import pyomo.environ as pyo
import pytest
from dynamic_models import discretise, lag
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank

mpl.use("Agg")
NAMES = ["<script>alert(1)</script>", "=1+1", "$\\frac$", '"><b>', "@SUM(A1)", "_反応器"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.files = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.files += [target for name, target in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)

    def embedded(self, kind):
        heads = (file.split(",") for file in self.files)
        return [base64.b64decode(data).decode() for head, data in heads if kind in head]

    def drawn_text(self):
        trees = map(ElementTree.fromstring, self.embedded("svg"))
        nodes = [node for tree in trees for node in tree.iter()]
        assert not any(node.tag.endswith("script") for node in nodes)
        return [node.text for node in nodes if node.tag.endswith("}text")]


def oddly_named():
    m = pyo.ConcreteModel(name=NAMES[0])
    m.time = ContinuousSet(bounds=(0, 3))
    blocks = [pyo.Block() for _ in NAMES]
    for name, b in zip(NAMES, blocks, strict=True):
        m.add_component(name, b)
        b.x, b.u = pyo.Var(m.time, initialize=1, doc="[<i>]"), pyo.Var(m.time, initialize=0)
        b.dx = DerivativeVar(b.x)
        b.ode = pyo.Constraint(m.time, rule=lambda b, t: b.dx[t] == b.u[t] + blocks[0].x[t] / 9)
        b.x[0].fix()
    discretise(m, "BACKWARD", 3)
    for b in blocks:
        dmpc.hold_input(b.u)
    m.cost = pyo.Objective(expr=sum(b.x[t] ** 2 + b.u[t] ** 2 for b in blocks for t in m.time))
    return m


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text(tmp_path):
    m = oddly_named()
    controllers = {label: dmpc.Controller(m) for label in NAMES[:2]}
    comparison = dmpc.compare(controllers, 2, sensor=lambda *_: {}, progress=True)
    run = comparison.runs[NAMES[1]]
    page = Page(comparison.report(tmp_path / "odd.html").read_text("utf-8"))
    for shown in (page, Page(run._repr_html_()), Page(comparison._repr_html_())):
        assert not shown.tags & {"script", "b", "i"}
    assert NAMES[0] in page.text
    drawn = " ".join(page.drawn_text())
    assert all(name in drawn for name in (NAMES[0], NAMES[1], NAMES[5], "[<i>]", "frac$"))
    for table in [*page.embedded("csv"), run.to_frame().to_csv(), comparison.to_frame().to_csv()]:
        for cell in (cell for row in csv.reader(io.StringIO(table)) for cell in row):
            assert not cell.startswith(("=", "+", "-", "@")) or float(cell) <= 0
    assert run[m.component("=1+1").x].name == "'=1+1'.x[*]"
    assert m.find_component("'=1+1'.x[*]")[0] is m.component("=1+1").x[0]
    run.plot().savefig(io.BytesIO(), format="svg")


def test_the_report_is_complete_and_self_contained(tmp_path):
    m = quadruple_tank(100, 10)
    controller = dmpc.Controller(m, soft_bounds={m.unit[0].lo: (None, 12.8)}, deadline=60)
    run = dmpc.simulate(controller, 4, sensor=lambda t, y: {} if t == 20 else y, noise=0.01)
    page = Page(run.report(tmp_path / "run.html").read_text("utf-8"))
    assert all(file.startswith("data:") for file in page.files)
    wanted = ["unit[0].lo[*]", "lo [cm]", "v [V]", "time [s]", "set point", "bound", "soft bound"]
    wanted += ["measured", "flagged step", "step time [ms]", "primal residual", "unit[1]"]
    assert set(wanted) <= set(page.drawn_text())
    assert any("missing unit[0].lo[*]" in text for text in page.text)
    assert page.embedded("csv") == [run.to_frame().to_csv()]
    with pytest.raises(ValueError, match="existing folder"):
        run.report(tmp_path / "absent" / "run.html")


def test_a_plot_shows_the_record_against_its_set_point():
    m = lag()
    run = dmpc.simulate(dmpc.Controller(m, schedule={m.target: {2: 3}}), 4)
    (axes,) = run.plot(m.x).axes
    assert axes.lines[0].get_ydata().tolist() == run[m.x].tolist()
    assert axes.lines[1].get_ydata().tolist() == pytest.approx([1, 1, 3, 3, 3])
    with pytest.raises(ValueError, match=r"'y\[\*\]' was not recorded. Pass it to simulate"):
        run.plot([m.y])


def test_idaes_units_reach_the_axes():
    figure = dmpc.simulate(dmpc.Controller(cstr_train(1), solver="dmpc.ipopt"), 2).plot()
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (
        "time [s]",
        "temperature [K]",
    )


def test_an_empty_run_can_be_shown(tmp_path):
    run = dmpc.simulate(dmpc.Controller(lag()), 0)
    assert (run.cost, len(run.to_frame())) == (0, 0)
    assert "Subsystems" in run.report(tmp_path / "run.html").read_text("utf-8")
    assert "table" in Page(run._repr_html_()).tags


def test_a_solve_has_a_notebook_view():
    report = pyo.SolverFactory("dmpc.ellada").solve(quadruple_tank(50, 5)).dmpc
    assert {"rounds", str(report.rounds)} <= set(Page(report._repr_html_()).text)


def test_a_closed_loop_loads_no_matplotlib():
    script = (
        "import sys, pyomo_dmpc as d, dmpc_flowsheets as f;"
        "d.simulate(d.Controller(f.quadruple_tank(50, 5)), 1); print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_any_reading_is_recorded_and_any_flag_is_shown(tmp_path):
    readings = ["I/O Timeout", None, float("inf"), [1, 2], {}, 10**400, "0.5", -9999]
    readings += [0.4] * 102

    class Unmoved(dmpc.FeedbackController):
        def step(self, measurements):
            moves = super().step({"x": 0})
            moves.flags = ("manual u[*]", *["relaxed <T>[*]"] * (self._steps == len(readings)))
            return moves

    m = lag()
    run = dmpc.simulate(Unmoved(m), len(readings), sensor=lambda t, _: {m.x: readings[int(t)]})
    assert run["x measured"].iloc[:6].isna().all()
    assert run["x measured"].iloc[6:8].tolist() == [0.5, -9999]
    assert run.plot(m.x).axes[0].get_ylim()[0] > -1
    page = Page(run.report(tmp_path / "run.html").read_text("utf-8"))
    assert {"manual u[*]", "relaxed <T>[*]"} <= set(page.text)
