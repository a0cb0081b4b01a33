"""The coefficients of a quadratic function, xᵀUᵢx + vᵢ·x + cᵢ."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._reader.values import Value, ancestors, evaluate
from jaxcfp._reader.walk import Walk, hessians

_FORMS = (
    lambda U, x: jnp.einsum("i,mij,j->m", x, U, x),
    lambda U, x: jnp.einsum("mij,i,j->m", U, x, x),
    lambda U, x: U @ x @ x,
    lambda U, x: x @ U @ x,
)


def is_plain_quadratic(root: Value) -> bool:
    """Whether it multiplies only linear functions, so that expanding it loses no digits."""
    if root.degree != 2:
        return False
    products = [v for v in ancestors([root], lambda v: not v.affine) if v.curved]
    factors = [each for v in products for each in v.inputs if each.degree == 1]
    linear = (v for v in ancestors(factors, lambda v: v.varies) if v.varies)
    return all(v.scales or all(each.varies for each in v.inputs) for v in linear)


def _given_stack(walk: Walk, root: Value) -> tuple[Value, Value] | None:
    """The one quadratic summand and its U, if the data holds that as it is."""
    term = root
    while term.fn is jnp.add or (term.conditions and term.curved):
        curved = [each for each in term.inputs if not each.affine]
        if len(curved) != 1 or curved[0].shape != root.shape:
            return None
        term = curved[0]
    shape, made = (root.size, *2 * walk.x.shape), [v for v in ancestors([term]) if v.node]
    stacks = [v for v in made if v.shape == shape and not v.varies]
    for stack, x, form in itertools.product(stacks, [v for v in made if v.is_x], _FORMS):
        if (
            term.node
            and stack.node
            and x.node
            and walk.graph.matches(term.node, form, stack.node, x.node)
        ):
            return term, stack
    return None


def coefficients(walk: Walk, root: Value, data: Any) -> tuple[Array, Array, Array]:
    origin, given = jnp.zeros(walk.x.shape, walk.dtype), {walk.data: data}
    values = lambda x: evaluate([root], {walk.x: x, **given})[0].astype(walk.dtype)
    if found := _given_stack(walk, root):
        # Differentiating would only multiply U by identities, at the cost of a whole solve.
        term, stack = found
        U = evaluate([stack], given)[0].astype(walk.dtype)
        given[term] = jnp.zeros(term.shape, walk.dtype)
    else:
        U = hessians(root, values, origin) / 2
    return U, jax.jacfwd(values)(origin), values(origin)
