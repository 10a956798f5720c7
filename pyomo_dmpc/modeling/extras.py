"""Import what only an extra of the package installs."""

from importlib import import_module
from typing import Any


def optional(module: str, feature: str, extra: str, otherwise: str = "") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}. "
            f'Run: pip install "pyomo-dmpc[{extra}]"{otherwise}'
        ) from error
