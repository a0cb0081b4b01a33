"""A value as a weighted sum of its atoms, and a rest."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._reader.values import Value, ancestors, constant, evaluate, variable
from jaxcfp._reader.walk import Walk


def atoms_under(root: Value, optional: bool) -> tuple[dict[Value, bool], bool]:
    """The atoms under a root, and whether it sums each one's entries into single rows of its own.

    Then whether it is curved in other ways. Unless `optional`, smooth atoms count as such ways.
    """
    is_atom = lambda v: v.atom is not None and (optional or not v.atom.optional)
    region = ancestors([root], lambda v: not v.affine and not is_atom(v))
    summable = dict.fromkeys(region, True)
    for value in reversed(region):
        for each in value.inputs if not value.affine and not is_atom(value) else ():
            in_rows = root.size == 1 or (value.aligned and each.size >= value.size)
            summable[each] &= summable[value] and not value.curved and in_rows
    curved = any(value.curved and not is_atom(value) for value in region)
    return {value: summable[value] for value in region if is_atom(value)}, curved


def replaced(root: Value, changes: Mapping[Value, Value]) -> Value:
    copies = dict(changes)
    for value in ancestors([root], lambda v: not v.affine and v not in changes):
        inputs = tuple(copies.get(each, each) for each in value.inputs)
        if value not in changes and inputs != value.inputs:
            degree = max(each.degree for each in inputs)
            copies[value] = value.but(
                inputs=inputs, degree=math.inf if value.curved and degree else degree
            )
    return copies.get(root, root)


def weighted_by_data(walk: Walk, root: Value) -> set[Value]:
    """The values under a root whose weight in it may depend on data, and so may be zero."""
    found: set[Value] = set()
    for value in reversed(ancestors([root], lambda v: v.varies)):
        constants = [each for each in value.inputs if not each.varies]
        weighs = value.varies and value.fn is not jnp.add and walk.data in ancestors(constants)
        if weighs or value in found:
            found.update(each for each in value.inputs if each.varies)
    return found


def weights_in(
    walk: Walk, root: Value, rest: Mapping[Value, Value], atoms: Sequence[Value]
) -> list[Value]:
    """How much `root` rises with each entry of the atoms that it sums."""
    slots = {each: variable(each.shape) for each in atoms}
    linear = replaced(root, {**rest, **slots})
    leaves = [v for v in ancestors([linear], lambda v: v.varies) if v.varies and not v.inputs]

    def weights(data: Any) -> list[Array]:
        given = {leaf: jnp.zeros(leaf.shape, walk.dtype) for leaf in leaves} | {walk.data: data}
        at = lambda own: given | dict(zip(slots.values(), own, strict=True))
        total = lambda own: evaluate([linear], at(own))[0].sum()
        return jax.grad(total)([jnp.zeros(each.shape, walk.dtype) for each in atoms])

    every = constant(weights, (walk.data,), ())
    picked = lambda i, atom: constant(operator.itemgetter(i), [every], atom.shape)
    return [picked(*pair).but(nonnegative=True) for pair in enumerate(atoms)]
