"""An update whose rounded sum with a parameter lies within bounds."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def update_within(old: Array, target: Array, lower: Array, upper: Array) -> Array:
    """`target − old` in the precision of `old`, such that `old + update` rounds into the bounds.

    If no update does, it is the one that misses least. That needs `old` itself to be outside.
    """
    dtype, wide = old.dtype, jnp.result_type(old, target, np.float32)
    low, high = _rounded_up(lower, dtype).astype(wide), -_rounded_up(-upper, dtype).astype(wide)
    reached = lambda update: _rounded(old + update, dtype).astype(wide)
    miss = lambda update: jnp.maximum(low - reached(update), reached(update) - high)
    update = _rounded(jnp.clip(target.astype(wide), low, high) - old.astype(wide), dtype)
    # The exact difference lies between this and its neighbour, so one of them is far enough in.
    inward = jnp.where(reached(update) < low, jnp.inf, -jnp.inf).astype(dtype)
    neighbour = jnp.nextafter(update, inward)
    return jnp.where((miss(update) > 0) & (miss(neighbour) < miss(update)), neighbour, update)


def _rounded_up(bound: Array, dtype: np.dtype) -> Array:
    """The least number of that precision which is at least `bound`."""
    wide = jnp.promote_types(bound.dtype, dtype)
    near = _rounded(bound, dtype)
    above = jnp.nextafter(near, jnp.asarray(jnp.inf, dtype))
    near = jnp.where(near.astype(wide) < bound.astype(wide), above, near)
    # XLA takes subnormal numbers for zero, but for those of float16.
    least = jnp.finfo(dtype).smallest_subnormal if dtype == np.float16 else jnp.finfo(dtype).tiny
    return jnp.where(bound > 0, jnp.maximum(near, least), near)


def _rounded(value: Array, dtype: np.dtype) -> Array:
    # XLA may otherwise keep more digits than the type has, or cancel a sum against a difference.
    return lax.optimization_barrier(value.astype(dtype))
