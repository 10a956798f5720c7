"""Dicts by name that also answer to components."""

from collections.abc import Iterable
from typing import Any

from pyomo_dmpc.modeling.time.series import Catalogue


class ValuesByName(dict[str, float]):
    """Name -> value. A component, a slice or another name for it works as a key too."""

    def __init__(self, catalogue: Catalogue, items: Iterable[tuple[str, float]] = ()) -> None:
        super().__init__(items)
        self._catalogue = catalogue

    def __getitem__(self, key: Any) -> float:
        if not (isinstance(key, str) and key in self):
            key = self._catalogue.name_or_key(key)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, number: float) -> None:
        known = isinstance(key, str) and key in self
        super().__setitem__(key if known else self._catalogue.name_or_key(key), number)

    def __reduce__(self) -> Any:
        """A copy does not drag the model along."""
        return dict, (dict(self),)


class Moves(ValuesByName):
    """The inputs for one sample. ``flags`` says what went wrong in the step, if anything."""

    flags: tuple[str, ...] = ()
