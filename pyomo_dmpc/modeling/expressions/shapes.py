"""Separate the shape of an expression from the things that fill it.

The rows of a discretised model repeat a few shapes over time and units. A shape is a
tuple of tokens in prefix order:

- an ``int``: the symbol (variable or mutable Param) with that number in the expression;
- ``CONSTANT``: the next of the expression's constants;
- a tuple ``(operation, number of arguments, detail)``.

A named Expression is written out once, after the operation "named". Later uses are the operation
"again", whose detail is its number.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr

from pyomo_dmpc.modeling.expressions.external import External

Shape = tuple[Any, ...]
CONSTANT = None
_NAMED = ("named", 1, None)
_PRODUCT = ("multiply", 2, None)

_OPERATIONS = (
    (numeric_expr.SumExpression, "sum"),
    (numeric_expr.DivisionExpression, "divide"),
    (numeric_expr.NegationExpression, "negate"),
    (numeric_expr.Expr_ifExpression, "if"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
    (relational_expr.EqualityExpression, "equal"),
    (logical_expr.AndExpression, "and"),
    (logical_expr.OrExpression, "or"),
    (logical_expr.NotExpression, "not"),
)


class UnsupportedExpression(ValueError):
    """Its text says what was met; the caller adds where."""


class ShapeReader:
    """Walks expressions without recursion, so depth is no limit."""

    def __init__(self) -> None:
        #: The named Expressions met, each with the content that it had.
        self.named: dict[int, tuple[Any, Any]] = {}
        self.externals: dict[tuple[Any, ...], External] = {}

    def read(self, expression: Any) -> tuple[Shape, list[Any], list[float]]:
        """Return the shape, its symbols and its constants."""
        tokens: list[Any] = []
        symbols: list[Any] = []
        constants: list[float] = []
        slots: dict[int, int] = {}
        opened: dict[int, int] = {}
        stack = [expression]
        while stack:
            node = stack.pop()
            try:
                kind = _KINDS[type(node)]
            except KeyError:
                kind = _KINDS[type(node)] = _kind_of(node)
            if kind == "symbol":
                slot = slots.setdefault(id(node), len(symbols))
                if slot == len(symbols):
                    symbols.append(node)
                tokens.append(slot)
            elif kind == "number":
                tokens.append(CONSTANT)
                constants.append(node)
            elif kind == "product":
                left, right = node.args
                tokens.append(_PRODUCT)
                stack.append(right)
                stack.append(left)
            elif kind == "operation":
                arguments = node.args
                tokens.append((_NAMES[type(node)], len(arguments), None))
                stack += arguments[::-1]
            elif kind == "constant":
                stack.append(node())
            elif kind != "named":
                token, arguments = self._detailed(kind, node)
                tokens.append(token)
                stack.extend(arguments[::-1])
            elif id(node) in opened:
                tokens.append(("again", 0, opened[id(node)]))
            elif (content := node.expr) is None:
                raise UnsupportedExpression(
                    f"the Expression '{node.name}' is empty. Give it an expression"
                )
            else:
                opened[id(node)] = len(opened)
                self.named[id(node)] = (node, content)
                tokens.append(_NAMED)
                stack.append(content)
        return tuple(tokens), symbols, constants

    def _detailed(self, kind: str, node: Any) -> tuple[tuple[str, int, Any], Sequence[Any]]:
        arguments = node.args
        if kind == "function":
            return (kind, 1, node.getname()), arguments
        if kind == "ordered":
            strict = node.strict
            return (kind, len(arguments), strict if len(arguments) == 3 else (strict,)), arguments
        if kind == "power":
            # A literal exponent belongs to the shape: x**2 then has derivatives at x <= 0.
            if arguments[1].__class__ in native_numeric_types:
                return ("raised", 1, float(arguments[1])), arguments[:1]
            return (kind, 2, None), arguments
        function = node._fcn
        if isinstance(function, PythonCallbackFunction):
            arguments = arguments[:-1]  # Pyomo appends the callback's identifier.
        texts = tuple(_text(argument) for argument in arguments)
        key = (id(function), texts)
        if key not in self.externals:
            self.externals[key] = External(function, texts)
        numeric = [arg for arg, text in zip(arguments, texts, strict=True) if text is None]
        return ("external", len(numeric), self.externals[key]), numeric


def _text(argument: Any) -> Any:
    """The content of a non-numeric argument of an external function, else None."""
    if isinstance(argument, str | bytes):
        return argument
    if type(argument).__name__ == "NonNumericValue":
        return argument.value
    is_parameter = hasattr(argument, "is_parameter_type") and argument.is_parameter_type()
    if is_parameter and isinstance(argument.value, str):
        return argument.value
    return None


#: By the class of a node, filled as classes are met: its kind, and the name of its operation.
_KINDS: dict[type, str] = {bool: "number"}
_NAMES: dict[type, str] = {}


def _kind_of(node: Any) -> str:
    if node.__class__ in native_numeric_types or check_if_numeric_type(node):
        return "number"
    if not hasattr(node, "is_expression_type"):
        raise UnsupportedExpression(f"{node!r} is not a number. Replace it with one")
    if node.is_named_expression_type():
        return "named"
    if not node.is_expression_type():
        if not node.is_numeric_type():
            raise UnsupportedExpression(f"'{node}' is not numeric. Use a continuous Var or a Param")
        is_symbol = node.is_variable_type() or node.is_parameter_type()
        return "symbol" if is_symbol and not isinstance(node, _PyomoUnit) else "constant"
    for base, name in _OPERATIONS:
        if isinstance(node, base):
            _NAMES[node.__class__] = name
            return "operation"
    for base, kind in (
        (numeric_expr.ProductExpression, "product"),
        (numeric_expr.PowExpression, "power"),
        (numeric_expr.UnaryFunctionExpression, "function"),
        (numeric_expr.ExternalFunctionExpression, "external"),
        (relational_expr.InequalityExpression, "ordered"),
        (relational_expr.RangedExpression, "ordered"),
    ):
        if isinstance(node, base):
            return kind
    raise UnsupportedExpression(
        f"a {type(node).__name__} has no derivative. Write it with algebraic functions"
    )


def slot_counts(shape: Shape) -> tuple[int, int]:
    """The numbers of symbols and of constants."""
    symbols = max((token for token in shape if isinstance(token, int)), default=-1) + 1
    return symbols, sum(token is CONSTANT for token in shape)


def rebuild(shape: Shape, slots: Sequence[Any], operations: Mapping[str, Callable]) -> Any:
    """Evaluate a shape with other operations, such as CasADi's.

    ``slots`` holds the symbols, then the constants. Each operation is called with the
    token's detail, then its arguments.
    """
    constants = iter(slots[slot_counts(shape)[0] :])
    named: list[Any] = []
    waiting: list[tuple[str, int, Any, list[Any]]] = []
    for token in shape:
        if token is CONSTANT:
            result = next(constants)
        elif isinstance(token, int):
            result = slots[token]
        elif token == _NAMED:
            waiting.append(("named", 1, len(named), []))
            named.append(None)
            continue
        elif token[0] == "again":
            result = named[token[2]]
        elif token[1] == 0:
            result = operations[token[0]](token[2])
        else:
            waiting.append((token[0], token[1], token[2], []))
            continue
        while waiting:
            name, count, detail, arguments = waiting[-1]
            arguments.append(result)
            if len(arguments) < count:
                break
            waiting.pop()
            if name == "named":
                named[detail] = result
            else:
                result = operations[name](detail, *arguments)
    return result
