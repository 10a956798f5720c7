"""Apply keyword options to a ConfigDict, with errors that say what to change."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from typing import Any


def configure(defaults: Any, options: Mapping[str, Any], owner: str) -> Any:
    """A copy of ``defaults`` with ``options`` set."""
    config = defaults(preserve_implicit=True)
    for name, setting in options.items():
        if name not in config:
            raise unknown_option(name, config.keys(), owner)
        try:
            config[name] = setting
        except (TypeError, ValueError) as error:
            cause = str(error).splitlines()[-1].strip()
            raise ValueError(f"{owner} cannot use {name}={setting!r}: {cause}") from None
    return config


def unknown_option(name: str, known: Iterable[str], owner: str, kind: str = "option") -> ValueError:
    names = sorted(known)
    close = get_close_matches(str(name), names, n=1)
    advice = f"Did you mean '{close[0]}'?" if close else f"It has: {', '.join(names[:40])}."
    return ValueError(f"{owner} has no {kind} '{name}'. {advice}")


def pairs(given: Any, option: str) -> list[tuple[Any, Any]]:
    """The items of a mapping. Scalar components are no dict keys, so a list of pairs will do."""
    if given is None:
        return []
    if hasattr(given, "items") and not hasattr(given, "ctype"):
        return list(given.items())
    if isinstance(given, list) and all(isinstance(p, tuple) and len(p) == 2 for p in given):
        return given
    raise TypeError(
        f"{option} takes a dict from names or components to values, not {type(given).__name__}."
    )


def positive(number: Any, what: str, or_zero: bool = False) -> float:
    if not (
        isinstance(number, Real)
        and (float(number) >= 0 if or_zero else float(number) > 0)
        and isfinite(number)
    ):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"{what} is {number!r}. Give {kind}.")
    return float(number)


def whole(number: Any, what: str, least: int = 1) -> int:
    if not isinstance(number, Integral) or isinstance(number, bool) or int(number) < least:
        raise ValueError(f"{what} is {number!r}. Give a whole number from {least}.")
    return int(number)


def one_of(setting: Any, allowed: Iterable[str], option: str) -> str:
    if not isinstance(setting, str) or setting not in allowed:
        raise ValueError(f"{option} is {setting!r}. Give one of {', '.join(map(repr, allowed))}.")
    return setting


def finite(number: Any, what: str) -> float:
    try:
        if not isinstance(number, str) and isfinite(float(number)):
            return float(number)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} is {number!r}. Give a finite number.")
