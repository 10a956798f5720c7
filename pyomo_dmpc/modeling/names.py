"""Name components in messages."""

import re
from collections.abc import Iterable
from typing import Any


def listed(components: Iterable[Any], most: int = 6) -> str:
    """Quote the first few components or strings, and count the rest."""
    items = list(components)
    text = ", ".join(f"'{getattr(item, 'name', item)}'" for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def spreadsheet_safe(name: str) -> str:
    """Quote a name that a spreadsheet would take for a formula, as a ComponentUID would."""
    if not name.lstrip().startswith(("=", "+", "-", "@")):
        return name
    head = re.split(r"[.\[]", name)[0]
    return repr(head) + name[len(head) :]
