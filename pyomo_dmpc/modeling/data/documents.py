"""The JSON files that are saved to be read back. Reading one runs no code."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any


def write_json(path: str | PathLike[str], content: Mapping[str, Any]) -> Path:
    try:
        Path(path).write_text(json.dumps(content, indent=1) + "\n", "utf-8")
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


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in items]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"'{next(k for k in keys if keys.count(k) > 1)}' stands twice in one object"
        )
    return dict(items)
