"""``use_as_ipopt``: scripts that were written for the Ipopt executable run without one."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.initialization import BlockTriangularizationInitializer
from idaes.core.solvers import get_solver
from idaes.core.util.initialization import solve_indexed_blocks
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import Heater
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from support import close, snapshot

import pyomo_dmpc as dmpc
from pyomo_dmpc.modeling.values.row_scaling import steep_rows_scaled

NAMES = ["ipopt", "ipopt_v2", "ipopt-watertap"]


@pytest.fixture
def aliases(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with dmpc.use_as_ipopt():
        yield


def registered():
    return [
        {name: (factory.get_class(name), factory.doc(name)) for name in NAMES if name in factory}
        for factory in (pyo.SolverFactory, NewFactory)
    ]


def run(script):
    """In a new process, where nothing has been imported yet."""
    prelude = "import pyomo.environ as pyo\ndef ours(s): return 'dmpc' in type(s).__module__\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + script],
        env=os.environ | {"PATH": ""},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")


def circle():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3, bounds=(0.8, None)), pyo.Var(initialize=2, bounds=(None, 5))
    m.row = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.cost = pyo.Objective(expr=-m.y)
    return m


def passed_to_ipopt(solver, **options):
    return solver._configuration(options).solver_options.value()


def test_the_names_are_given_back_after_nesting_and_after_an_exception():
    before = registered()
    with pytest.raises(ZeroDivisionError), dmpc.use_as_ipopt():
        ours = registered()
        assert all(ours[i][name] != before[i].get(name) for i in (0, 1) for name in NAMES)
        with dmpc.use_as_ipopt():
            assert registered() == ours
        assert registered() == ours
        raise ZeroDivisionError
    assert registered() == before
    assert "register" not in vars(pyo.SolverFactory)


def test_the_import_changes_nothing_and_a_plain_call_lasts():
    run("""
import gc, pyomo_dmpc as dmpc, pyomo_dmpc.plugins.ipopt_alias.solvers
assert not ours(pyo.SolverFactory("ipopt")) and "ipopt-watertap" not in pyo.SolverFactory
dmpc.use_as_ipopt()
with dmpc.use_as_ipopt():
    pass
gc.collect()
assert ours(pyo.SolverFactory("ipopt"))
""")


def test_a_package_that_registers_a_name_later_gets_it_only_afterwards():
    class Theirs:
        pass

    before = registered()
    with dmpc.use_as_ipopt():
        assert pyo.SolverFactory.register("ipopt-watertap", doc="Theirs")(Theirs) is Theirs
        assert pyo.SolverFactory("ipopt-watertap").available()
    assert isinstance(pyo.SolverFactory("ipopt-watertap"), Theirs)
    pyo.SolverFactory.unregister("ipopt-watertap")
    if "ipopt-watertap" in before[0]:
        solver, doc = before[0]["ipopt-watertap"]
        pyo.SolverFactory.register("ipopt-watertap", doc)(solver)


def test_the_defaults_of_idaes_apply_whether_they_are_switched_on_before_or_after():
    run("""
import pyomo_dmpc as dmpc
def check(expected):
    for name in ("ipopt", "ipopt_v2", "default"):
        solver = pyo.SolverFactory(name)
        assert ours(solver) == expected and solver.options["max_iter"] == 200
with dmpc.use_as_ipopt():
    from idaes.core.solvers import use_idaes_solver_configuration_defaults
    use_idaes_solver_configuration_defaults()
    check(True)
check(False)
with dmpc.use_as_ipopt():
    check(True)
check(False)
""")


@pytest.mark.usefixtures("aliases")
class TestUnderTheNames:
    @pytest.mark.parametrize("name", NAMES)
    def test_a_script_for_the_executable(self, name):
        m = circle()
        for suffix in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
            m.add_component(suffix, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        solver = pyo.SolverFactory(name, executable="/no/ipopt", options={"tol": "1e-9"})
        assert solver.available() and solver.available(exception_flag=False)
        assert solver.version() >= (3, 14) and not solver.has_linear_solver("ma27")
        solver.options["linear_solver"] = "ma57"
        solver.options.ma57_automatic_scaling = "yes"
        solver.set_options("halt_on_ampl_error=yes OF_mu_init=1e-2")
        with redirect_stdout(io.StringIO()) as log:
            results = solver.solve(
                m,
                tee=True,
                keepfiles=False,
                symbolic_solver_labels=True,
                export_defined_variables=False,
                options={"ma27_pivtol": 1e-2, "max_cpu_time": 60},
            )
        pyo.assert_optimal_termination(results)
        assert "Number of Iterations" in log.getvalue() and results.solver.iterations > 0
        assert (m.x.value, m.y.value, m.dual[m.row]) == close((0.8, 0.6, -1 / 1.2))
        assert (m.ipopt_zL_out[m.x], m.ipopt_zU_out[m.y]) == close((4 / 3, 0))
        assert "max_cpu_time" not in solver.options
        results.write(ostream=io.StringIO())

    @pytest.mark.parametrize("name", NAMES)
    def test_the_newer_factory(self, name):
        m = circle()
        results = NewFactory(name).solve(m, solver_options={"tol": 1e-9}, load_solutions=False)
        assert results.solution_status is SolutionStatus.optimal and m.y.value == 2
        assert results.extra_info.iteration_count > 0
        results.solution_loader.load_vars()
        assert m.y.value == close(0.6)
        m.x.setlb(2)
        with pytest.raises(NoOptimalSolutionError):
            NewFactory(name).solve(m)

    def test_each_name_has_the_defaults_of_its_original(self):
        old, new, watertap = map(pyo.SolverFactory, NAMES)
        assert passed_to_ipopt(old) == passed_to_ipopt(new) == {"tol": 1e-8}
        assert passed_to_ipopt(old, options={"tol": 1e-3}) == {"tol": 1e-3}
        assert passed_to_ipopt(watertap, ignore_variable_scaling=True, constr_viol_tol=1e-6) == {
            "tol": 1e-8,
            "constr_viol_tol": 1e-6,
            "acceptable_constr_viol_tol": 1e-8,
            "bound_relax_factor": 0,
            "honor_original_bounds": "no",
            "nlp_scaling_method": "user-scaling",
        }
        scales = [s.config.writer_config.scale_model for s in (old, new, watertap)]
        assert scales == [False, True, False]
        assert not get_solver(writer_config={"scale_model": False}).config.writer_config.scale_model

    @pytest.mark.parametrize("name", NAMES)
    def test_the_last_point_of_an_infeasible_model_is_loaded(self, name):
        m = circle()
        m.x.setlb(2)
        results = pyo.SolverFactory(name).solve(m)
        assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
        assert (m.x.value, m.y.value) == pytest.approx((2, 0), abs=1e-2)

    @pytest.mark.parametrize("with_duals", [False, True])
    def test_presolve_recovers_values_and_leaves_the_model_as_it_was(self, with_duals):
        m = circle()
        m.x.setlb(None)
        m.z, m.w = pyo.Var(bounds=(None, -0.6), initialize=-1), pyo.Var()
        m.alias = pyo.Constraint(expr=m.z == 1 - 2 * m.x)
        m.constant = pyo.Constraint(expr=2 * m.w == 3)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x, 10), (m.z, 0.1), (m.w, 5), (m.row, 3)])
        if with_duals:
            m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        before = snapshot(m)
        results = pyo.SolverFactory("ipopt_v2").solve(m, load_solutions=False)
        assert snapshot(m) == before
        m.solutions.load_from(results)
        assert [v.value for v in (m.x, m.y, m.z, m.w)] == close([0.8, 0.6, -0.6, 1.5])
        assert not with_duals or m.dual[m.alias] != 0

    def test_presolve_starts_between_aliased_variables(self):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(initialize=-1), pyo.Var(initialize=1.2)
        m.alias = pyo.Constraint(expr=m.x == m.y)
        m.roots = pyo.Constraint(expr=m.x**3 == m.y)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x, 10), (m.y, 10)])
        pyo.SolverFactory("ipopt_v2").solve(m)
        assert m.x.value == close(0)

    def test_presolve_may_leave_nothing(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([1, 2])
        m.rows = pyo.Constraint([1, 2], rule={1: m.x[1] == 2, 2: m.x[2] == 3 * m.x[1]})
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))
        assert m.x.extract_values() == {1: 2, 2: 6}

    def test_a_model_without_a_free_variable(self):
        m = circle()
        m.x.fix(0.8)
        m.y.fix(0.6)
        for name in ("ipopt", "ipopt-watertap"):
            with pytest.raises(ValueError, match="No variables appear"):
                pyo.SolverFactory(name).solve(m)
        with pytest.raises(NoSolutionError):
            pyo.SolverFactory("ipopt_v2").solve(m)
        results = NewFactory("ipopt").solve(
            m, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
        assert results.termination_condition is TerminationCondition.emptyModel

    @pytest.mark.parametrize("name", NAMES)
    def test_a_model_without_rows_and_a_solution_that_is_loaded_later(self, name):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
        results = pyo.SolverFactory(name).solve(m, load_solutions=False)
        assert m.x.value is None
        m.solutions.load_from(results)
        assert m.x.value == close(3)

    def test_too_few_degrees_of_freedom_are_an_ending_but_a_wrong_option_is_an_error(self):
        m = circle()
        m.more = pyo.Constraint([1, 2], rule=lambda m, i: m.x == i * m.y)
        results = pyo.SolverFactory("ipopt").solve(m)
        assert results.solver.termination_condition == pyo.TerminationCondition.other
        assert "3 equations" in results.solver.message
        with pytest.raises(ValueError, match="no option 'mu_int'"):
            pyo.SolverFactory("ipopt").solve(circle(), options={"mu_int": 1})

    @pytest.mark.parametrize("solver", [None, "ipopt_v2", "ipopt-watertap", "Initializer"])
    def test_idaes_initialises_a_unit(self, solver):
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        m.fs.properties = SaponificationParameterBlock()
        m.fs.heater = heater = Heater(property_package=m.fs.properties)
        heater.inlet.flow_vol.fix(1e-3)
        heater.inlet.conc_mol_comp.fix(100)
        heater.inlet.conc_mol_comp[0, "H2O"].fix(55388)
        heater.inlet.temperature.fix(300)
        heater.inlet.pressure.fix(1e5)
        heater.heat_duty.fix(1e4)
        if solver == "Initializer":
            heater.default_initializer().initialize(heater)
            BlockTriangularizationInitializer().initialize(heater)
        else:
            heater.initialize(solver=solver)
        assert heater.outlet.temperature[0].value == pytest.approx(302.39, abs=0.01)

    @pytest.mark.parametrize("name", NAMES)
    def test_idaes_solves_indexed_blocks(self, name):
        m = pyo.ConcreteModel()
        m.state = pyo.Block([2, 3])
        for i, state in m.state.items():
            state.x = pyo.Var(initialize=1, bounds=(0, None))
            state.row = pyo.Constraint(expr=1e4 * state.x**2 == 1e4 * i**2)
        pyo.assert_optimal_termination(solve_indexed_blocks(get_solver(name), [m.state]))
        assert [state.x.value for state in m.state.values()] == close([2, 3])


@pytest.mark.parametrize(
    ("use_variable_factors", "keep_row_factors", "expected"),
    [
        (True, True, [1e-4, 7, None, 1e-8, None]),
        (False, True, [1e-2, 7, None, 1e-8, None]),
        (True, False, [1e-4, 1e-3, None, 1e-8, None]),
    ],
)
def test_steep_rows_are_scaled_for_a_while(use_variable_factors, keep_row_factors, expected):
    m = pyo.ConcreteModel()
    m.x, m.y, m.unit = pyo.Var(initialize=5), pyo.Var(), pyo.Block()
    m.scaled = pyo.Constraint(expr=1e3 * m.x == 1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.scaled] = 1e-2, 7
    m.unit.steep = pyo.Constraint(expr=1e3 * m.x**2 + m.y == 1)
    m.unit.flat = pyo.Constraint(expr=m.y == 1)
    m.unit.steepest = pyo.Constraint(expr=1e20 * m.y == 1)
    m.unit.undefined = pyo.Constraint(expr=pyo.log(m.y) == 1)
    rows, before = (
        [m.unit.steep, m.scaled, m.unit.flat, m.unit.steepest, m.unit.undefined],
        snapshot(m),
    )
    with steep_rows_scaled(m, 100, 1e-8, use_variable_factors, keep_row_factors):
        assert [row.parent_block().scaling_factor.get(row) for row in rows] == expected
    assert snapshot(m) == before
