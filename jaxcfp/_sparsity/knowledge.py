"""All that an analysis of sparsity may assume of the data, as a key for caches."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcfp._core.primitives import operations
from jaxcfp._core.pytree import PyTree
from jaxcfp._core.traced import Computation, Traced
from jaxcfp._linalg.sparse import _Table


class LeafFacts(NamedTuple):
    """Arrays are held as bytes, which are immutable and remember their hash."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool
    contents: bytes | None = None
    nonzero_bits: bytes | None = None

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)

    @property
    def value(self) -> np.ndarray | None:
        if self.contents is None:
            return None
        return np.frombuffer(self.contents, self.dtype).reshape(self.shape)

    @property
    def support(self) -> np.ndarray | None:
        if self.nonzero_bits is None:
            return None
        bits = np.frombuffer(self.nonzero_bits, np.uint8)
        return np.unpackbits(bits, count=math.prod(self.shape)).view(bool).reshape(self.shape)


class Knowledge(NamedTuple):
    treedef: Any
    leaves: tuple[LeafFacts, ...]
    # Pairs of places in `leaves`: a later one, and the first that is the same array.
    copies: tuple[tuple[int, int], ...] = ()

    def plus(self, like: PyTree) -> "Knowledge":
        """Of the pair (data, other), where `other` is unknown and has the shapes of `like`."""
        other = knowledge_of(like, use_values=False)
        treedef = jax.tree_util.treedef_tuple([self.treedef, other.treedef])
        return Knowledge(treedef, self.leaves + other.leaves, self.copies)


# For each live `jax.Array`, by its identity and whether it is a table.
_remembered: dict[tuple[int, bool], tuple[Any, LeafFacts]] = {}


def knowledge_of(data: PyTree, use_values: bool) -> Knowledge:
    """The types of the leaves and, with `use_values`, their integers and their patterns."""
    tables, programs = set(), []

    def note_table(node: Any) -> bool:
        if type(node) is _Table:
            tables.add(id(node.values))
        elif type(node) is Traced:
            programs.append(node.program)
        return False

    leaves, treedef = jax.tree.flatten(data, is_leaf=note_table)
    if not use_values:
        return Knowledge(treedef, tuple(map(_type_of, leaves)))
    facts = tuple(_recalled(leaf, id(leaf) in tables) for leaf in leaves)
    # Two functions that run one rollout can share its variables, if their data is the same.
    return Knowledge(treedef, facts, _copies(leaves) if sum(map(_scans, programs)) > 1 else ())


@functools.lru_cache(maxsize=256)
def _scans(program: Computation) -> bool:
    return any("scan" in operations(eqn) for eqn in program.jaxpr.eqns)


def _copies(leaves: list[Any]) -> tuple[tuple[int, int], ...]:
    """Each trace makes its own copy of a NumPy array, so those are compared by their contents."""
    firsts: dict[Any, int] = {}
    keys = (
        (leaf.shape, leaf.dtype, leaf.tobytes()) if isinstance(leaf, np.ndarray) else id(leaf)
        for leaf in leaves
    )
    pairs = ((place, firsts.setdefault(key, place)) for place, key in enumerate(keys))
    return tuple((place, first) for place, first in pairs if place != first)


def _type_of(leaf: Any) -> LeafFacts:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return LeafFacts(aval.shape, aval.dtype, aval.weak_type)


def _recalled(leaf: Any, is_table: bool) -> LeafFacts:
    key = (id(leaf), is_table)
    if found := _remembered.get(key):
        return found[1]
    if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
        return _type_of(leaf)
    if not isinstance(leaf, jax.Array):
        return _inspected(leaf, is_table)
    facts = _inspected(leaf, is_table) if leaf.is_fully_addressable else _type_of(leaf)
    forget = _remembered.pop  # The module's globals may be gone when the array dies.
    _remembered[key] = weakref.ref(leaf, lambda _: forget(key, None)), facts
    return facts


def _inspected(leaf: Any, is_table: bool) -> LeafFacts:
    facts = _type_of(leaf)
    kind = getattr(facts.dtype, "kind", None)
    if kind in ("b", "i", "u"):
        return facts._replace(contents=np.asarray(leaf).astype(facts.dtype).tobytes())
    if kind == "f" and len(facts.shape) >= 2:
        nonzero = np.asarray(leaf) != 0
        if is_table or 2 * np.count_nonzero(nonzero) < nonzero.size:
            return facts._replace(nonzero_bits=np.packbits(nonzero).tobytes())
    return facts
