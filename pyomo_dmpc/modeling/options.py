"""Apply keyword options to a ConfigDict, with errors that say what to change."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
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
