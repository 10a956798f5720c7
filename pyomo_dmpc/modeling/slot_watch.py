"""Notice whether any of very many objects has had an attribute set to something else.

Each control step asks that of every variable and row, and a Python loop over them takes as long as
the step's numerics. But Pyomo keeps their attributes in ``__slots__``, and in CPython a slot is a
word at a fixed offset from the object's ``id``, which holds the ``id`` of its content. So NumPy
can compare all those words at once, which is the same as asking ``is`` of each. Nothing is ever
written, and only words within objects that are kept alive here are read.
"""

import ctypes
import sys
from collections.abc import Sequence
from functools import cache
from operator import attrgetter, is_
from types import MemberDescriptorType
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Indices

_WORD = ctypes.sizeof(ctypes.c_void_p)
#: For fewer objects of a class, the loop is as fast.
_FEWEST = 32


class SlotWatch:
    """Remembers what the attributes ``names`` of the ``objects`` hold now."""

    def __init__(self, objects: Sequence[Any], names: Sequence[str]) -> None:
        by_class: dict[Any, list[Any]] = {}
        for member in objects:
            by_class.setdefault(type(member), []).append(member)
        self._checks: list[_ByLoop | _ByAddress] = []
        for cls, members in by_class.items():
            offsets = [_offset_of(cls, name) for name in names]
            if len(members) >= _FEWEST and all(offsets):
                self._checks.append(_ByAddress(members, names, offsets))
            else:
                self._checks += [_ByLoop(members, name) for name in names]

    def is_unchanged(self) -> bool:
        """Whether each attribute still holds the very same object. A copy always says no."""
        return all(check.is_unchanged() for check in self._checks)

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing for copies of the objects."""
        return _AlwaysChanged, ()


class _AlwaysChanged(SlotWatch):
    def __init__(self) -> None:
        super().__init__([], [])

    def is_unchanged(self) -> bool:
        return False


class _ByLoop:
    def __init__(self, members: list[Any], name: str) -> None:
        self._members, self._read = members, attrgetter(name)
        self._contents = list(map(self._read, members))

    def is_unchanged(self) -> bool:
        return all(map(is_, map(self._read, self._members), self._contents))


class _ByAddress:
    """For objects of one class, whose slots lie ``offsets`` words after their start."""

    def __init__(self, members: list[Any], names: Sequence[str], offsets: list[int]) -> None:
        addresses = _addresses(members)
        self._lowest = int(addresses.min())
        self._starts = ((addresses - addresses.min()) // _WORD).astype(np.intp)
        # ctypes keeps each type of array for ever, so the spans are rounded up to a few sizes.
        self._span = 1 << int(self._starts.max()).bit_length()
        # While these are alive, no other object can get one of their addresses.
        self._alive: list[Any] = [members]
        self._expected: list[tuple[int, Any]] = []
        for name, offset in zip(names, offsets, strict=True):
            contents = list(map(attrgetter(name), members))
            expected = _addresses(contents)
            kept = slice(1 if (expected == expected[0]).all() else None)
            self._alive.append(contents[kept])
            self._expected.append((offset, expected[kept].copy()))

    def is_unchanged(self) -> bool:
        return all(
            (_words_at(self._lowest + offset * _WORD, self._starts, self._span) == expected).all()
            for offset, expected in self._expected
        )


def _addresses(objects: list[Any]) -> Any:
    return np.fromiter(map(id, objects), np.uintp, len(objects))


def _words_at(address: int, places: Indices, span: int) -> Any:
    """The view spans memory that is not ours, so it gets no name under which it could be shown."""
    words: Any = ctypes.c_void_p * span
    return np.frombuffer(words.from_address(address), np.uintp)[places]


@cache
def _offset_of(cls: type, name: str) -> int:
    """In words, as found in a blank instance. It is 0 if the attribute is not such a slot."""
    slot = getattr(cls, name, None)
    if sys.implementation.name != "cpython" or not isinstance(slot, MemberDescriptorType):
        return 0
    blank: object = object.__new__(cls)
    marker = object()
    slot.__set__(blank, marker)
    size = cls.__basicsize__ // _WORD
    (found,) = np.nonzero(_words_at(id(blank), np.arange(size), size) == id(marker))
    return int(found[0]) if len(found) == 1 else 0
