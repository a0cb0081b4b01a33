"""A logarithm or a root that `jnp.where` masks brings no domain: no NaN gets past the mask."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._reader.sums import replaced
from jaxcfp._reader.values import Value, ancestors, constant, rising
from jaxcfp._reader.walk import Walk


def without_masked_domains(walk: Walk, root: Value) -> Value:
    """The same function, with 1 for each argument of those whose value is not used."""
    curved = [value for value in ancestors([root], lambda v: not v.affine) if not value.affine]
    masked = ancestors([v for v in curved if v.chooses], lambda v: not v.affine)
    atoms = [v for v in masked if (v.epigraph.domain if v.epigraph else v.has_domain)]
    are_used = constant(partial(_used, walk, curved), (walk.data,), ())
    # The outer ones first, since a replacement copies all that comes after it.
    for atom in reversed(atoms):
        own = len(atom.inputs) - atom.epigraph.parameters if atom.epigraph else 1
        gated = lambda source, used, atom=atom: harmless_unless(atom, used[atom], source)
        gate = lambda v, gated=gated: rising(gated, (v, are_used), v.shape, aligned=True)
        inputs = (*map(gate, atom.inputs[:own]), *atom.inputs[own:])
        root = replaced(root, {atom: atom.but(inputs=inputs)})
    return root


def harmless_unless(atom: Value, wanted: Array, source: Array) -> Array:
    """An atom's source, with 1 or the identity where none of its `wanted` entries needs it."""
    is_matrix = (
        atom.epigraph.definite and source.ndim == 2
        if atom.epigraph
        else atom.atom and atom.atom.lift.axes
    )
    one = jnp.eye(source.shape[-1], dtype=source.dtype) if is_matrix else 1
    return jnp.where(_spread(atom, wanted, source.shape), source, one)


def _spread(atom: Value, mask: Array, shape: tuple[int, ...]) -> Array:
    """From an atom's entries to those of a source on which they depend."""
    if atom.epigraph and atom.epigraph.apart is not None:
        mask = mask.any(range(atom.epigraph.apart, mask.ndim))
    mask = mask if shape[: mask.ndim] == mask.shape else mask.any()
    return lax.broadcast_in_dim(mask, shape, range(mask.ndim))


def _used(walk: Walk, curved: list[Value], data: Any) -> dict[Value, Array]:
    """Which entries reach the last value. Reverse mode shows that, by carrying NaN back."""
    every = list(dict.fromkeys(each for value in curved for each in value.inputs))
    found = walk.exactly(every, jnp.ones(walk.x.shape, walk.dtype), lax.stop_gradient(data))
    at = {v: jnp.ones_like(a) if v.varies else a for v, a in zip(every, found, strict=True)}
    used = {value: jnp.full(value.shape, value is curved[-1]) for value in curved}
    for value in reversed(curved):
        sources = [each for each in value.inputs if not each.affine]
        if value.atom or value.epigraph:
            masks = [_spread(value, used[value], each.shape) for each in sources]
        else:
            result, pull = jax.vjp(partial(_applied, value, at, sources), *map(at.get, sources))
            masks = list(
                map(jnp.isnan, pull(jnp.where(used[value], jnp.nan, jnp.zeros_like(result))))
            )
        for each, mask in zip(sources, masks, strict=True):
            used[each] |= mask
    return used


def _applied(value: Value, at: dict[Value, Any], sources: list[Value], *given: Array) -> Array:
    assert value.fn is not None
    return value.fn(*map((at | dict(zip(sources, given, strict=True))).get, value.inputs))
