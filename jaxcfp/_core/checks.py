"""Conversion of user input, and refusal of the mistakes that are visible before solving."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.pytree import Node, PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(data: Any) -> np.ndarray | None:
    """The data as a NumPy array, or None while it is traced."""
    return None if is_traced(data) else np.asarray(data)


def as_floats(
    name: str, data: Any, *, allow_inf: bool = False, allow_complex: bool = False
) -> Array:
    """Convert to an array. Lists and integers adopt the precision of the other data."""
    try:
        raw: Any = jnp.asarray(data) if is_traced(data) else np.asarray(data)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    is_complex = jnp.issubdtype(raw.dtype, jnp.complexfloating)
    if is_complex and not allow_complex:
        raise TypeError(
            f"{name} is complex, but must be real. Complex data goes into a callable, Equal or "
            "the map of a Preimage, such as Equal(lambda x: A @ x - b)."
        )
    is_float = jnp.issubdtype(raw.dtype, jnp.inexact)
    if not (is_float or raw.dtype.kind in "iub"):
        raise TypeError(f"{name} must be an array of real numbers, not {type(data).__name__}.")
    if isinstance(raw, np.ndarray) and is_float:
        if np.isnan(raw).any():
            raise ValueError(f"{name} contains NaN. Remove or replace those entries.")
        if not allow_inf and np.isinf(raw).any():
            raise ValueError(f"{name} contains infinity. Only bounds may be infinite.")
    if is_float and any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(data)):
        # Known data stays known under `jit`, so that later checks can still read it.
        with jax.ensure_compile_time_eval():
            # `jnp.asarray` would compile a program for each new shape.
            return jax.device_put(data.copy()) if type(data) is np.ndarray else jnp.asarray(data)
    with jax.ensure_compile_time_eval():
        return _weakly_typed(raw.astype(complex if is_complex else float))


def _weakly_typed(raw: Any) -> Array:
    if isinstance(raw, np.ndarray) and raw.ndim == 0:
        return jnp.asarray(raw.item())
    return jnp.full(raw.shape, 0j if jnp.iscomplexobj(raw) else 0.0).at[...].set(raw)


def as_variable(name: str, x: PyTree) -> PyTree:
    """Convert a point. A nested list of plain numbers is one array, not a pytree."""

    def is_literal(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(
            isinstance(item, numbers.Number) or is_literal(item) for item in node
        )

    if isinstance(x, Node):
        kind = type(x).__name__
        raise TypeError(
            f"{name} is a {kind}, not a point. Pass a method as method=..., and a result as its .x."
        )
    is_array = lambda node: is_literal(node) and bool(jax.tree.leaves(node))
    x = jax.tree.map(lambda leaf: as_floats(name, leaf, allow_complex=True), x, is_leaf=is_array)
    if not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(f"{name} has no entries. Pass an array or a pytree of arrays.")
    return x


def stated_dtype(tree: PyTree, with_complex: bool = False) -> np.dtype | None:
    """The precision that the float arrays in `tree` ask for, if there are any."""
    kind = jnp.inexact if with_complex else jnp.floating
    # Of a traced function, those that it closes over itself and not within a nested call.
    is_function = lambda node: isinstance(node, Node) and hasattr(node, "own_constants")
    stated = lambda node: node.own_constants if is_function(node) else node
    types = map(jax.typeof, jax.tree.leaves(jax.tree.map(stated, tree, is_leaf=is_function)))
    stated_types = (t for t in types if jnp.issubdtype(t.dtype, kind) and not t.weak_type)
    floats = [jnp.finfo(each.dtype).dtype for each in stated_types]
    if not floats:
        return None
    return np.dtype(np.float64 if np.dtype(np.float64) in floats else np.float32)


def nonnegative(name: str, value: Any) -> Array:
    """A scalar setting that may be traced."""
    array = as_floats(name, value, allow_inf=True)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    known = concrete(array)
    if known is not None and known < 0:
        raise ValueError(f"{name} is {known}, but must not be negative. Pass 0 or more.")
    return array


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """A count that must be known when tracing."""
    known = concrete(value)
    if known is None:
        raise TypeError(f"{name} is traced, but must be a Python integer. Mark it static.")
    if known.ndim or known.dtype.kind not in "iuf" or not float(known).is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if known < least:
        cause = "must not be negative" if least == 0 else "is too small"
        raise ValueError(f"{name} is {value}, and {cause}. Pass {least} or more.")
    return int(known)


def as_weights(weights: Any) -> Array:
    array = as_floats("weights", weights)
    if array.ndim != 1:
        raise ValueError(f"weights has shape {array.shape}. Pass one weight per constraint.")
    known = concrete(array)
    if known is not None and (known < 0).any():
        raise ValueError("weights has a negative entry. Every weight must be 0 or more.")
    if known is not None and known.size and not known.any():
        raise ValueError("weights are all zero. At least one must be positive.")
    return array


def normalized_weights(weights: Array | None, count: int, dtype: np.dtype) -> Array:
    """One weight per constraint, summing to 1. None means equal weights."""
    if weights is None:
        return jnp.full(count, 1 / max(count, 1), dtype)
    if weights.shape != (count,):
        raise ValueError(
            f"weights has shape {weights.shape}, but the problem's values have shape "
            f"{(count,)}. Pass one weight per value; a Box counts once per variable."
        )
    weights = weights.astype(dtype)
    return weights / weights.sum()
