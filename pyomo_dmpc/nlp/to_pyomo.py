"""The way back from CasADi to Pyomo: a walk over the graph of an expression.

``Template`` and ``ScaledExport`` both take this walk, and differ in what they write for a node.
``Template`` copies it as it is, for a local solver. ``ScaledExport`` rescales and rewrites it, for
a global one.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import casadi as ca

from pyomo_dmpc.nlp.casadi_graph import arguments, entries, nodes

#: Pyomo and SCIP walk an expression as a tree, so a shared part costs its size at every use. One
#: with more nodes than this gets a name. Naming smaller ones would only enlarge the model.
_LARGEST_REPEATED = 40


class _HasSize(Protocol):
    @property
    def size(self) -> int:
        """The number of nodes, counted as in a tree."""


Term = TypeVar("Term", bound=_HasSize)


class GraphTranslator(ABC, Generic[Term]):
    """Makes a term of each node once, after its arguments. ``leaves`` are the symbols' terms."""

    def __init__(self, symbols: ca.SX, leaves: Sequence[Term]) -> None:
        # A node's hash is its address, so the node must outlive its entry in the table.
        self._nodes = entries(symbols)
        self._term_of = {
            symbol.element_hash(): leaf for symbol, leaf in zip(self._nodes, leaves, strict=True)
        }

    def _terms(self, vector: ca.SX) -> list[Term]:
        vector = ca.densify(vector)
        order = nodes(vector)
        self._nodes += order
        uses = Counter(argument.element_hash() for node in order for argument in arguments(node))
        for node in order:
            if (key := node.element_hash()) not in self._term_of:
                operands = [self._term_of[argument.element_hash()] for argument in arguments(node)]
                term = self._built(node, operands)
                if term.size > _LARGEST_REPEATED and uses[key] > 1:
                    term = self._named(term)
                self._term_of[key] = term
        return [self._term_of[node.element_hash()] for node in entries(vector)]

    @abstractmethod
    def _built(self, node: ca.SX, operands: list[Term]) -> Term:
        """The term of a node, given those of its arguments."""

    @abstractmethod
    def _named(self, term: Term) -> Term:
        """A term of size one that stands for this one."""
