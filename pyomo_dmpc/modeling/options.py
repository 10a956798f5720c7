"""Options, with errors that say what to change.

Each plugin declares its options once, as the fields of a frozen dataclass. Pyomo's ``ConfigDict``
is made from those fields and checks what users give. The code then gets the dataclass.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, fields
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from typing import Any, TypeVar

from pyomo.common.config import ConfigDict, ConfigValue

Options = TypeVar("Options")


def option(default: Any, domain: Callable[[Any], Any] | None, description: str) -> Any:
    """A field of a class of options. ``domain`` converts a setting, or raises ``ValueError``."""
    return field(default=default, metadata={"domain": domain, "description": description})


def declare(options_class: Any, config: ConfigDict) -> ConfigDict:
    """Add an entry for each ``option`` of that class. Its other fields must have one already."""
    for declared in fields(options_class):
        if declared.metadata:
            config.declare(declared.name, ConfigValue(declared.default, **declared.metadata))
    return config


def typed(options_class: type[Options], config: ConfigDict) -> Options:
    """The settings of ``config``. The class raises ``ValueError`` if they do not go together."""
    names = (declared.name for declared in fields(options_class))  # type: ignore[arg-type]
    return options_class(**{name: config.get(name).value() for name in names if name in config})


def refuse_unused(options: Any, choice: str, takes: Mapping[str, Iterable[str]]) -> None:
    """``takes`` has the options of each setting of ``choice``. Those of others would be ignored."""
    chosen = getattr(options, choice)
    for other, names in takes.items():
        for name in names:
            setting, default = getattr(options, name), getattr(type(options), name)
            is_default = isinstance(setting, int | float | str) and setting == default
            if not (name in takes[chosen] or setting is None or is_default):
                raise ValueError(
                    f"{choice}='{chosen}' has no use for {name}=. Leave it out, or choose "
                    f"{choice}='{other}'."
                )


def configure(defaults: ConfigDict, options: Mapping[str, Any], owner: str) -> ConfigDict:
    """A copy of ``defaults`` with ``options`` set."""
    config = defaults(preserve_implicit=True)
    for name, setting in options.items():
        if name not in config:
            raise unknown_option(name, config.keys(), owner)
        try:
            config[name] = setting
        except (TypeError, ValueError) as error:
            cause = str(error).splitlines()[-1].strip()
            raise ValueError(f"{owner} cannot use {name}={shown(setting)}: {cause}") from None
    return config


def unknown_option(name: str, known: Iterable[str], owner: str, kind: str = "option") -> ValueError:
    names = sorted(known)
    close = get_close_matches(str(name), names, n=1)
    advice = f"Did you mean '{close[0]}'?" if close else f"It has: {', '.join(names[:40])}."
    return ValueError(f"{owner} has no {kind} '{name}'. {advice}")


def shown(given: Any) -> str:
    """For a message. The ``repr`` of Pyomo's objects, and of most others, is only an address."""
    for text in (repr(given), str(given)):
        if " at 0x" not in text:
            return text
    return f"of the type {type(given).__name__}"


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
        raise ValueError(f"{what} is {shown(number)}. Give {kind}.")
    return float(number)


def whole(number: Any, what: str, least: int = 1) -> int:
    if not isinstance(number, Integral) or isinstance(number, bool) or int(number) < least:
        raise ValueError(f"{what} is {shown(number)}. Give a whole number from {least}.")
    return int(number)


def one_of(setting: Any, allowed: Iterable[str], option: str) -> str:
    if not isinstance(setting, str) or setting not in allowed:
        choices = ", ".join(map(repr, allowed))
        raise ValueError(f"{option} is {shown(setting)}. Give one of {choices}.")
    return setting


def finite(number: Any, what: str) -> float:
    try:
        if not isinstance(number, str) and isfinite(float(number)):
            return float(number)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} is {shown(number)}. Give a finite number.")
