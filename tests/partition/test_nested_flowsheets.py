"""A block that holds Arcs between inner units is split into them, whatever Ports it has."""

from itertools import pairwise

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Heater
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec
from pyomo.network import Arc, Port
from support import assert_separated, close, decompose, reference, solve


def add_tank(tank):
    tank.feed, tank.product = pyo.Var(initialize=1), pyo.Var(initialize=1)
    tank.decay = pyo.Constraint(expr=tank.feed - tank.product == 0.3 * tank.product**2)
    tank.inlet, tank.outlet = (
        Port(initialize={"c": tank.feed}),
        Port(initialize={"c": tank.product}),
    )


def connect(block, source, destination):
    number = len(list(block.component_objects(Arc, descend_into=False)))
    block.add_component(f"arc{number}", Arc(source=source, destination=destination))


def add_cascade(cascade, style, length):
    """Tanks in series, behind Ports of the cascade's own."""
    cascade.tank = pyo.Block(range(length), rule=lambda tank, _: add_tank(tank))
    tanks = list(cascade.tank.values())
    for i, (before, after) in enumerate(pairwise(tanks)):
        inlet = after.inlet
        if style == "wrapped":
            cascade.add_component(f"inlet{i}", inlet := Port(initialize={"c": after.feed}))
        connect(cascade, before.outlet, inlet)
    if style == "own variables":
        cascade.feed, cascade.product = pyo.Var(initialize=1), pyo.Var(initialize=1)
        cascade.inlet = Port(initialize={"c": cascade.feed})
        cascade.outlet = Port(initialize={"c": cascade.product})
        connect(cascade, cascade.inlet, tanks[0].inlet)
        connect(cascade, tanks[-1].outlet, cascade.outlet)
    else:
        cascade.inlet, cascade.outlet = Port(extends=tanks[0].inlet), Port(extends=tanks[-1].outlet)


def plant(style, is_alone, length=3):
    m = pyo.ConcreteModel()
    if not is_alone:
        m.first = pyo.Block(rule=add_tank)
    m.cascade = pyo.Block(rule=lambda cascade: add_cascade(cascade, style, length))
    if not is_alone:
        m.last = pyo.Block(rule=add_tank)
        connect(m, m.first.outlet, m.cascade.inlet)
        connect(m, m.cascade.outlet, m.last.inlet)
    feed, product = (m.cascade if is_alone else m.first).inlet.c, m.cascade.outlet.c
    m.cost = pyo.Objective(expr=(feed - 3) ** 2 + product**2)
    return m


@pytest.mark.parametrize("is_alone", [True, False])
@pytest.mark.parametrize("style", ["wrapped", "extended", "own variables"])
def test_a_cascade_is_split_into_its_tanks(style, is_alone):
    m = plant(style, is_alone)
    decompose(m)
    tanks = [f"cascade.tank[{i}]" for i in range(3)]
    assert list(m.dmpc.subsystem) == (tanks if is_alone else ["first", *tanks, "last"])
    assert_separated(m)
    # Each stream is copied once, into the unit that it enters.
    assert sorted(m.dmpc.graph().edges) == sorted(pairwise(m.dmpc.subsystem))
    assert len(m.dmpc.coupling) == len(m.dmpc.subsystem) - 1
    solve(m)
    assert m.cost() == close(reference(plant(style, is_alone)))


def test_a_wrapper_of_one_unit_stays_whole():
    m = plant("own variables", is_alone=False, length=1)
    decompose(m)
    assert list(m.dmpc.subsystem) == ["first", "cascade", "last"]


def test_a_cascade_can_be_kept_whole_by_hand():
    m = plant("wrapped", is_alone=False)
    decompose(m, subsystems={"ends": [m.first, m.last], "cascade": [m.cascade]})
    assert len(m.dmpc.coupling) == 2


def test_a_tray_column_in_a_flowsheet_is_split_into_its_trays():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    fs.heater = Heater(property_package=fs.properties)
    fs.column = TrayColumn(
        number_of_trays=3,
        feed_tray_location=2,
        condenser_type=CondenserType.totalCondenser,
        condenser_temperature_spec=TemperatureSpec.atBubblePoint,
        property_package=fs.properties,
    )
    connect(fs, fs.heater.outlet, fs.column.feed)
    decompose(m)
    parts = [
        "rectification_section[1]",
        "feed_tray",
        "stripping_section[3]",
        "condenser",
        "reboiler",
    ]
    assert set(m.dmpc.subsystem) == {"fs.heater", *(f"fs.column.{part}" for part in parts)}
    assert list(m.dmpc.graph().successors("fs.heater")) == ["fs.column.feed_tray"]
    assert_separated(m)
