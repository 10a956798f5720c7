"""The JSON files that are saved to be read back. Reading one runs no code."""

import json
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array


def write_json(path: str | PathLike[str], content: Mapping[str, Any]) -> Path:
    """The file is replaced in one go, so a crash leaves either the old one or the new one."""
    text, target = json.dumps(content, indent=1) + "\n", Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot write '{path}': {error.strerror}. Choose another path.") from None
    return Path(path)


def read_json(path: str | PathLike[str]) -> Any:
    try:
        # From bytes, json finds the byte-order mark and UTF-16 itself.
        return json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise ValueError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(
            f"'{path}' has an unknown encoding in line {line}. Save it as JSON in UTF-8."
        ) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"'{path}' is not valid JSON: {error}. Correct it there.") from None


def require_format(content: Any, what: str, name: str, version: int, writer: str) -> None:
    if not isinstance(content, Mapping) or content.get("format") != name:
        raise ValueError(f'{what} lacks "format": "{name}". Write one with {writer}.')
    if str(content.get("version")) != str(version):
        raise ValueError(
            f"{what} has the version {content.get('version')!r}, and this release reads version "
            f"{version}. Upgrade pyomo-dmpc, or save it again."
        )


def saved_array(saved: Any, shape: int | tuple[int, ...], has_gaps: bool = False) -> Array:
    """Raises ValueError unless it has that shape, and is finite but for NaN in its gaps."""
    numbers = np.array(saved, float)
    if numbers.shape != np.empty(shape).shape:
        raise ValueError(f"it has {numbers.size} numbers in the place of {np.prod(shape):.0f}")
    if np.any(np.isinf(numbers) if has_gaps else ~np.isfinite(numbers)):
        raise ValueError("a number is not finite")
    return numbers


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in items]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"'{next(k for k in keys if keys.count(k) > 1)}' stands twice in one object"
        )
    return dict(items)
