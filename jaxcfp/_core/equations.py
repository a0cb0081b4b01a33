"""One equation of a jaxpr: its results, and its custom derivative rule as a jaxpr."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

CUSTOM_RULES = frozenset(["custom_jvp_call", "custom_vjp_call"])
_MOST_SYMBOLIC_OPERANDS = 3


def evaluated(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = eqn.primitive.bind(*functions, *operands, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def inexact(variables: Sequence[Any], start: int = 0) -> list[int]:
    """The positions, from `start` on, of those that have derivatives."""
    is_inexact = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    return [i for i, v in enumerate(variables) if i >= start and is_inexact(v)]


def perturbed(eqn: Any) -> list[int]:
    """The operands that a custom rule covers. The first are what its function closed over."""
    return inexact(eqn.invars, eqn.params["num_consts"])


def traced_rule(eqn: Any) -> Any:
    """The rule of a `custom_jvp` or `custom_vjp` call, or None if it cannot be traced in full.

    It maps the operands and (co)tangents to the results and (co)tangents, of inexact type only.
    """
    moving, outputs = perturbed(eqn), inexact(eqn.outvars)
    forward, subsets = eqn.primitive.name == "custom_jvp_call", [moving]
    if eqn.params["symbolic_zeros"]:
        # Such a rule may differ with the tangents that are known to be zero.
        if len(moving) > _MOST_SYMBOLIC_OPERANDS or (not forward and len(outputs) > 1):
            return None
        subsets = [
            list(subset)
            for size in range(len(moving))
            for subset in itertools.combinations(moving, size + 1)
        ]

    def along(subset: list[int], operands: list[Any], changes: list[Any]) -> Any:
        def call(*given: Any) -> tuple[list[Any], list[Any]]:
            replaced = dict(zip(subset, given, strict=True))
            results = evaluated(eqn, [replaced.get(i, old) for i, old in enumerate(operands)])
            return [results[i] for i in outputs], results

        at = [operands[i] for i in subset]
        if forward:
            tangents = [changes[moving.index(i)] for i in subset]
            _, tangents, results = jax.jvp(call, at, tangents, has_aux=True)
            return results, tangents
        _, pull_back, results = jax.vjp(call, *at, has_aux=True)
        return results, pull_back(changes)

    changed = [eqn.invars[i] for i in moving] if forward else [eqn.outvars[i] for i in outputs]
    try:
        return jax.make_jaxpr(lambda *both: [along(subset, *both) for subset in subsets])(
            [v.aval for v in eqn.invars], [v.aval for v in changed]
        )
    except Exception:  # The user meets this error if the rule is ever needed.
        return None
