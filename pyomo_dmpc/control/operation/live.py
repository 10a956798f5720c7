"""The settings that an operator may change between two steps."""

import logging
from collections.abc import Callable, Iterator, MutableMapping
from difflib import get_close_matches
from inspect import signature
from typing import Any

from pyomo_dmpc.modeling.time.series import Catalogue, Series

logger = logging.getLogger("pyomo.dmpc")


class LiveSettings(MutableMapping[Any, Any]):
    """Looks like a dict by name, and hands each change to the controller at once.

    ``read`` gives the present values. ``write`` takes one key's value, and ``drop`` a quantity.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        read: Callable[[], dict[Series, Any]],
        write: Callable[[Any, Any], None],
        drop: Callable[[Series], None],
    ) -> None:
        self._catalogue, self._read, self._write, self._drop = catalogue, read, write, drop

    def __getitem__(self, key: Any) -> Any:
        return self._read()[self._known(key)]

    def __setitem__(self, key: Any, setting: Any) -> None:
        self._write(key, setting)

    def __delitem__(self, key: Any) -> None:
        self._drop(self._known(key))

    def __iter__(self) -> Iterator[str]:
        return (series.name for series in self._read())

    def __len__(self) -> int:
        return len(self._read())

    def __or__(self, other: Any) -> dict[Any, Any]:
        return dict(self) | dict(other)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _known(self, key: Any) -> Series:
        name = self._catalogue.name_or_key(key)
        for series in self._read():
            if isinstance(name, str) and series.name == name:
                return series
        raise KeyError(str(name))


def check_assignment(controller: Any, name: str) -> None:
    """An assignment to an attribute that the controller never reads must not pass in silence."""
    classes = type(controller).__mro__
    ours = next(own for own in classes if own.__module__.startswith("pyomo_dmpc."))
    members = {key: getattr(ours, key) for key in dir(ours) if not key.startswith("_")}
    live = [key for key, member in members.items() if getattr(member, "fset", None)]
    # Replacing a method, as a test's mock does, has its effect.
    if name in live or callable(members.get(name)):
        return
    advice = f"A running controller takes {', '.join(live)}."
    if close := get_close_matches(name, live, n=1):
        advice = f"Did you mean '{close[0]}'?"
    is_derived = ours is not classes[0]
    if name in members or (not is_derived and (close or name in signature(ours).parameters)):
        raise AttributeError(
            f"Assigning to '{name}' cannot change this {ours.__name__}. {advice} For another "
            "option, make a new controller, and carry the state over with save and restore."
        )
    if not is_derived:
        logger.warning("The controller never reads '%s', so that changes nothing. %s", name, advice)
