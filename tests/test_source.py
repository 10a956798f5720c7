"""What holds for the source as a whole."""

import ast
from collections import Counter
from pathlib import Path

import pyomo_dmpc


def test_no_class_name_is_used_twice():
    names = Counter(
        node.name.lstrip("_")
        for path in Path(pyomo_dmpc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
