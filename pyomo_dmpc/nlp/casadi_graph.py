"""Look inside CasADi expressions, and evaluate them at many points."""

from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Array

_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}


def column(parts: Iterable[Any]) -> ca.SX:
    """The parts one below the other, as a dense vector. There may be none."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def entries(vector: ca.SX) -> list[ca.SX]:
    return [vector[i] for i in range(vector.numel())]


def arguments(node: ca.SX) -> list[ca.SX]:
    return [node.dep(i) for i in range(node.n_dep())]


def nodes(vector: ca.SX) -> list[ca.SX]:
    """Each node once, after its arguments."""
    found: dict[int, ca.SX] = {}
    stack = [(node, False) for node in reversed(entries(ca.densify(vector)))]
    while stack:
        node, ready = stack.pop()
        if ready:
            found.setdefault(node.element_hash(), node)
        elif node.element_hash() not in found:
            stack += [(node, True), *((argument, False) for argument in arguments(node))]
    return list(found.values())


def replaced(scalar: ca.SX, old: list[ca.SX], new: list[ca.SX]) -> ca.SX:
    """Unlike ``casadi.substitute``, this replaces inner nodes too."""
    done = {node.element_hash(): other for node, other in zip(old, new, strict=True)}
    for node in nodes(scalar):
        if node.element_hash() not in done:
            terms = [done[argument.element_hash()] for argument in arguments(node)]
            build = ca.SX.unary if len(terms) == 1 else ca.SX.binary
            done[node.element_hash()] = build(node.op(), *terms) if terms else node
    return done[scalar.element_hash()]


def jumps(vector: ca.SX) -> bool:
    """Whether it may be discontinuous, so that its derivatives do not tell the whole story."""
    return any(node.op() in _JUMPS for node in nodes(vector))


def depends(vector: ca.SX, symbols: ca.SX) -> bool:
    return bool(vector.numel() and symbols.numel() and ca.depends_on(vector, symbols))


def keys(vector: ca.SX) -> set[int]:
    """The hashes of its symbols. Unlike ``depends``, comparing them is fast in a large model."""
    return {symbol.element_hash() for symbol in ca.symvar(vector)}


def is_affine(vector: ca.SX, symbols: ca.SX) -> bool:
    if not depends(vector, symbols):
        return True
    steps = [node for node in nodes(vector) if node.op() in _JUMPS]
    return not depends(column([ca.vec(ca.jacobian(vector, symbols)), *steps]), symbols)


def incidence(vector: ca.SX, symbols: ca.SX) -> sparse.csr_array:
    """Entries by symbols: one where the entry uses the symbol."""
    shape = (vector.numel(), symbols.numel())
    if 0 in shape:
        return sparse.csr_array(shape)
    where = ca.jacobian_sparsity(vector, symbols).get_triplet()
    return sparse.csr_array((np.ones(len(where[0])), where), shape=shape)


def substituted(vector: Any, symbols: ca.SX, values: Any) -> ca.SX:
    if not symbols.numel():
        return ca.SX(vector)
    return ca.substitute(ca.SX(vector), symbols, ca.densify(ca.SX(values)))


def numeric(vector: ca.SX, *symbols: ca.SX) -> Callable[..., Array]:
    """A function that takes and returns one row for each point."""
    function = ca.Function("numeric", [column(symbols)], [ca.densify(ca.vec(vector))])

    def evaluate(*points: Array) -> Array:
        table = np.ascontiguousarray(np.hstack([np.atleast_2d(part) for part in points]), float)
        result = np.empty((len(table), vector.numel()))
        if result.size:
            buffer, run = function.map(len(table)).buffer()
            if table.size:
                buffer.set_arg(0, table.ravel().data)
            buffer.set_res(0, result.ravel().data)
            run()
        return result

    return evaluate
