"""The fast scan for edits sees what a plain loop with ``is`` would see."""

import copy
import pickle

import pyomo.environ as pyo
import pytest

from pyomo_dmpc.modeling.problem import RowListing, read_problem
from pyomo_dmpc.modeling.slot_watch import SlotWatch

NAMES = ("_fixed", "_lb", "_ub", "_domain")


@pytest.fixture(params=[3, 200], ids=["by a loop", "by addresses"])
def model(request):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(request.param), bounds=lambda _, i: (0, i + 0.5), initialize=0.25)
    m.y = pyo.Var()
    m.rows = pyo.ConstraintList()
    for x in m.x.values():
        m.rows.add(x <= m.y)
    return m


@pytest.mark.parametrize("place", [0, -2, -1])
@pytest.mark.parametrize(
    "edit",
    [
        lambda v: v.fix(0.1),
        lambda v: v.setlb(0.125),
        lambda v: v.setub(0.375),
        lambda v: setattr(v, "domain", pyo.NonNegativeReals),
    ],
)
def test_an_edit_of_any_variable_is_seen_and_a_new_value_is_none(model, edit, place):
    variables = [*model.x.values(), model.y]
    watch = SlotWatch(variables, NAMES)
    variables[place].value = 0.3
    assert watch.is_unchanged()
    edit(variables[place])
    assert not watch.is_unchanged()


def test_a_bound_is_not_mistaken_for_the_one_whose_memory_it_takes(model):
    watch = SlotWatch(list(model.x.values()), NAMES)
    for step in range(10):
        model.x[1].setub(None)
        model.x[1].setub(2.5 + step)
        assert not watch.is_unchanged()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_does_not_vouch_for_anything(model, duplicate):
    assert not duplicate(SlotWatch(list(model.x.values()), NAMES)).is_unchanged()


def test_a_kept_listing_follows_each_edit_of_the_rows(model):
    listing = RowListing()
    edits = [
        lambda: None,
        model.rows[2].deactivate,
        lambda: model.rows[2].set_value(model.y >= 1),
        model.rows[2].activate,
        lambda: model.rows[1].set_value(model.y >= 2),
        lambda: model.rows.add(model.y <= 5),
        lambda: model.rows.__delitem__(3),
        lambda: model.add_component("twice", pyo.Reference(model.rows)),
        lambda: model.add_component("more", pyo.Constraint(expr=model.y <= 4)),
        model.rows.deactivate,
    ]
    for edit in edits:
        edit()
        assert read_problem(model, listing=listing).same_as(read_problem(model))
