"""Name components in messages."""

from collections.abc import Iterable
from typing import Any


def listed(components: Iterable[Any], most: int = 6) -> str:
    """Quote the first few components or strings, and count the rest."""
    items = list(components)
    text = ", ".join(f"'{getattr(item, 'name', item)}'" for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"
