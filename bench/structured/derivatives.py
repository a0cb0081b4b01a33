"""What a gradient adds to the time of a solve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxcfp as cfp
from bench.contest import Judgement, is_chosen
from bench.harness import race, table, times, warmed
from bench.structured.families import FAMILIES
from bench.structured.family import Family
from bench.structured.peers import contest


def with_gradient(family: Family) -> Callable[[Any], tuple[cfp.Optimum, Any]]:
    """The whole optimum is returned too, so that XLA drops nothing that a plain solve computes."""

    def loss(theta: Any) -> tuple[jax.Array, cfp.Optimum]:
        found = family.minimize(theta)
        return sum(jnp.square(leaf - 1).sum() for leaf in jax.tree.leaves(found.x)), found

    def both(theta: Any) -> tuple[cfp.Optimum, Any]:
        (_, found), gradient = jax.value_and_grad(loss, has_aux=True)(theta)
        return found, gradient

    return both


def failure(judged: Judgement, gradient: Any = 0.0) -> str | None:
    if not judged.is_right:
        return f"failed: {judged.label}"
    return None if jnp.isfinite(gradient).all() else "failed: NaN gradient"


def gradients() -> None:
    def rows() -> Iterator[list[Any]]:
        for name in filter(is_chosen, FAMILIES):
            family = FAMILIES[name]()
            theta, judge = jax.device_put(family.theta), contest(family).judge
            programs = map(jax.jit, (family.minimize, with_gradient(family)))
            calls = [warmed(partial(program, theta)) for program in programs]
            (alone, both), (plain, (found, gradient)) = race(*calls, repeats=5)
            failed = failure(judge(plain)) or failure(judge(found), gradient)
            jax.clear_caches()
            yield [name, 1e3 * alone, 1e3 * both, failed or times(both / alone)]

    header = ["problem", "solve, ms", "with a gradient, ms", "ratio"]
    table("The gradient in theta of a loss of x, jitted:", header, rows())
