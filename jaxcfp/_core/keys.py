"""Random keys as their bits, which unlike keys are arrays of numbers."""

from typing import Any

import jax

from jaxcfp._core.pytree import PyTree


def key_kind(leaf: Any) -> Any:
    """The generator of a typed key, and None for all else."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(leaf) if is_key else None


def without_keys(tree: PyTree) -> PyTree:
    def bits(leaf: Any) -> Any:
        if key_kind(leaf) is None:
            return leaf
        with jax.ensure_compile_time_eval():
            return jax.random.key_data(leaf)

    return jax.tree.map(bits, tree)


def with_keys(leaves: list[Any], kinds: Any) -> list[Any]:
    return [
        leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
        for leaf, kind in zip(leaves, kinds, strict=True)
    ]
