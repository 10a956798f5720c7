"""``use_as_ipopt``: hold Ipopt's names in Pyomo's factories, and give them back."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverFactory
from pyomo.opt.base.solvers import LegacySolverFactory

from pyomo_dmpc.plugins.ipopt_alias.solvers import (
    IpoptV2,
    IpoptWaterTap,
    LegacyIpoptV1,
    LegacyIpoptV2,
    LegacyIpoptWaterTap,
)


class _Registration:
    """Holds a name in a factory for ``solver``, and remembers whose it would be otherwise."""

    def __init__(self, factory: Any, name: str, solver: type) -> None:
        self._factory, self._name, self._solver = factory, name, solver
        self._displaced = (factory.get_class(name), factory.doc(name)) if name in factory else None
        self._hold(factory._cls.get(name))

    def registered(self, newcomer: Any, doc: str | None) -> None:
        """Another package has just registered this name, as WaterTAP does when it is imported."""
        if _unwrapped(newcomer) is self._solver:
            return
        self._displaced = (newcomer, doc)
        self._hold(newcomer)

    def release(self) -> None:
        current = self._factory._cls.get(self._name)
        self._factory.unregister(self._name)
        if self._displaced is not None:
            solver, doc = self._displaced
            if _unwrapped(solver) is solver:
                solver = _wrapped_like(current, solver)
            self._set(solver, doc)

    def _hold(self, previous: Any) -> None:
        self._set(_wrapped_like(previous, self._solver), f"dmpc.ipopt, as {self._name}")

    def _set(self, solver: Any, doc: str | None) -> None:
        # `register` would rename the class, and in the newer factory also change the older.
        self._factory._cls[self._name], self._factory._doc[self._name] = solver, doc


def _unwrapped(entry: Any) -> Any:
    """To apply its default options, IDAES registers objects that hold the class as ``solver``."""
    return entry if isinstance(entry, type) else getattr(entry, "solver", entry)


def _wrapped_like(entry: Any, solver: Any) -> Any:
    if _unwrapped(entry) is entry:
        return solver
    wrapper = copy.copy(entry)
    wrapper.solver = solver
    return wrapper


def _take_names(factories: list[Any], solvers: dict[str, type], undo: ExitStack) -> None:
    """Register ``solvers`` in factories that share one table, and keep them registered."""
    table = factories[0]
    held = {name: _Registration(table, name, solver) for name, solver in solvers.items()}

    def guarded(register: Callable[..., Any]) -> Callable[..., Any]:
        def register_and_hold(name: str, *arguments: Any, **keywords: Any) -> Any:
            decorator = register(name, *arguments, **keywords)

            def decorate(*classes: Any) -> Any:
                solver = decorator(*classes)
                if name in held:
                    held[name].registered(table.get_class(name), table.doc(name))
                return solver

            return decorate

        return register_and_hold

    for factory in factories:
        factory.register = guarded(factory.register)
        undo.callback(delattr, factory, "register")
    for registration in held.values():
        undo.callback(registration.release)


#: Open while the names are ours.
_in_use: list[ExitStack] = []


def use_as_ipopt() -> AbstractContextManager[Any]:
    """Make ``dmpc.ipopt`` answer to ``ipopt``, ``ipopt_v2`` and ``ipopt-watertap``.

    IDAES and WaterTAP ask for these names inside their initialisation routines, so their
    scripts then need no Ipopt executable. Each name keeps the options, defaults and endings of
    the solver that it replaces. Either package may be imported before or after the call.

    Returns
    -------
    context manager
        A plain call lasts for the rest of the process. ``with dmpc.use_as_ipopt():`` puts back
        what was registered before. A solver object stays what it was when it was made.
    """
    if _in_use:
        return nullcontext()
    legacy = [LegacyIpoptV1, LegacyIpoptV2, LegacyIpoptWaterTap]
    # In the newer factory, "ipopt" is the solver that the older one calls "ipopt_v2".
    new: dict[str, type] = {"ipopt": IpoptV2, "ipopt_v2": IpoptV2, "ipopt-watertap": IpoptWaterTap}
    undo = ExitStack()
    _take_names([SolverFactory, LegacySolverFactory], {cls.name: cls for cls in legacy}, undo)
    _take_names([NewFactory], new, undo)
    _in_use.append(undo)
    undo.callback(_in_use.pop)
    return undo
