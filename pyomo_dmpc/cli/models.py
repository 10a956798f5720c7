"""Find what the MODEL argument names."""

import ast
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dmpc_flowsheets
from pyomo_dmpc.modeling.options import unknown_option
from pyomo_dmpc.modeling.problem import require_concrete

#: The centralised solver that the others are compared with.
REFERENCE = "dmpc.ipopt"
#: The samples of a closed loop, unless ``--steps`` says otherwise.
DEFAULT_STEPS = 60


def model_of(built: Any) -> Any:
    """The model itself, or that of a controller, which is known by its method ``step``."""
    return built._horizon.model if hasattr(type(built), "step") else built


def builder(text: str) -> Callable[[], Any]:
    """The function that builds the model or controller that ``text`` names."""
    path, _, call = text.rpartition(".py:")
    if text.endswith(".py"):
        raise ValueError(f"Name the function that builds the model, as in {text}:build.")
    try:
        node = ast.parse(call, mode="eval").body
        called = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(called.func)
        arguments = [ast.literal_eval(argument) for argument in called.args]
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in called.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(
            f"Cannot read '{call}'. Write a name, or a call with plain values."
        ) from None
    functions = {name: getattr(dmpc_flowsheets, name) for name in dmpc_flowsheets.__all__}
    if path:
        file = Path(f"{path}.py")
        if not file.is_file():
            raise ValueError(f"There is no file '{file}'. Check the path.")
        sys.path.insert(0, str(file.resolve().parent))
        functions = {
            key: found
            for key, found in runpy.run_path(str(file)).items()
            if key == name or getattr(found, "__module__", "") == "<run_path>"
        }
    if name not in functions:
        owner, kind = (f"{path}.py", "function") if path else ("dmpc", "flowsheet")
        raise unknown_option(name, functions, owner, kind)

    def build() -> Any:
        built = functions[name](*arguments, **keywords)
        require_concrete(model_of(built))
        return built

    return build
