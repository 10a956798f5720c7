"""A model's quantities over time, found by component, slice or name."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from pyomo.core import ComponentUID, Param, Var, is_constant
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar
from pyomo.util.slices import slice_component_along_sets

from pyomo_dmpc.modeling.names import spreadsheet_safe
from pyomo_dmpc.modeling.trajectories import Trajectories


class Series:
    """One quantity: its name, such as ``tank.level[*]``, and its members by time.

    A quantity that has no time index has one member, at None.
    """

    def __init__(self, catalogue: "Catalogue", member: Any) -> None:
        self.member, self.key = member, catalogue.trajectories.locate(member)[0]
        points = catalogue.trajectories.series(member)
        self.at: dict[Any, Any] = {p[0] if p else None: data for p, data in points.items()}
        whole = member if None in self.at else slice_component_along_sets(member, catalogue.axes)
        self.name = spreadsheet_safe(str(ComponentUID(whole, context=catalogue.model)))

    @property
    def unit(self) -> str:
        return unit_of(self.member.parent_component())


class Catalogue:
    """Finds a model's quantities, and keeps one ``Series`` for each.

    In discrete time, ``other_axes`` are further sets that stand for ``time``.
    """

    def __init__(self, model: Any, time: Any, other_axes: Iterable[Any] = ()) -> None:
        self.model, self.time, self.axes = model, time, (time, *other_axes)
        self.trajectories = Trajectories(self.axes)
        #: The warnings given about the model, which outlive an edit so that none is repeated.
        self.warnings: set[str] = set()
        self._series: dict[Any, Series] = {}
        self._named: dict[str, Series] = {}

    def distinct(self, members: Iterable[Any]) -> list[Series]:
        first = {self.trajectories.locate(member)[0]: member for member in members}
        for key in [key for key in first if key not in self._series]:
            series = self._series[key] = Series(self, first[key])
            self._named[series.name] = series
        return [self._series[key] for key in first]

    def all(self, key: Any) -> list[Series]:
        """The quantities that a component, a slice or a name stands for."""
        if isinstance(key, str) and key in self._named:
            return [self._named[key]]
        found = self.distinct(members_of(self.model, key, self._named))
        if isinstance(key, str) and len(found) == 1 and "*" not in key:
            self._named[key] = found[0]
        return found

    def one(self, key: Any) -> Series:
        found = self.all(key)
        if len(found) != 1:
            raise ValueError(
                f"'{key}' stands for {len(found)} trajectories. Name one, such as "
                f"'{found[0].name}'."
            )
        return found[0]

    def name_or_key(self, key: Any) -> Any:
        """The name of the one quantity that ``key`` stands for, or else the key itself."""
        try:
            return self.one(key).name
        except ValueError:
            return key

    def data(self, key: Any, option: str) -> list[Series]:
        """As ``all``, but only Params and fixed variables are allowed, whose values can be set."""
        found = self.all(key)
        for series in found:
            members = series.at.values()
            if series.member.is_variable_type() and not all(member.fixed for member in members):
                raise ValueError(
                    f"{option} names '{series.name}', which is a free variable. Name a mutable "
                    "Param, or a variable that is fixed at all times."
                )
        return found


def members_of(model: Any, item: Any, known: Iterable[str] = ()) -> list[Any]:
    """The variables or mutable Params in ``item``. An error suggests one of the ``known`` names."""
    try:
        found = model.find_component(item) if isinstance(item, str | ComponentUID) else item
    except (AssertionError, OSError, TypeError, ValueError, KeyError):
        # Pyomo's parser of names raises all of these.
        found = None
    members = []
    if isinstance(found, IndexedComponent_slice):
        members = [data for part in found for data in members_of(model, part)]
    elif getattr(found, "ctype", None) is IndexedComponent:
        # A wildcard that ends at indexed components gives a Reference to them.
        members = [data for part in found.values() for data in members_of(model, part)]
    elif getattr(found, "ctype", None) in (Var, DerivativeVar, Param):
        members = list(found.values()) if found.is_indexed() else [found]
        if found.ctype is Param and any(is_constant(member) for member in members):
            raise ValueError(f"The Param '{item}' cannot change. Declare it with mutable=True.")
    if not members or any(member.model() is not model.model() for member in members):
        close = get_close_matches(item, list(known), n=1) if isinstance(item, str) else []
        raise ValueError(
            f"'{item}' is not a variable of model '{model.name}', nor a mutable Param. "
            + (f"Did you mean '{close[0]}'? " if close else "")
            + "Give a component, a slice such as m.tank.level[:], or a name such as "
            "'tank.level[*]'."
        )
    return members


def unit_of(component: Any) -> str:
    """Pyomo's units, or IDAES's of time, or else what ends the ``doc`` in square brackets."""
    if hasattr(component, "get_units"):
        units = component.get_units()
    else:
        units = getattr(component.parent_block(), "time_units", None)
    if units is not None and str(units) != "dimensionless":
        return str(units)
    documented = re.search(r"\[([^\[\]]+)\]\s*$", component.doc or "")
    return documented[1] if documented else ""
