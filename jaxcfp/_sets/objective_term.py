"""The kinked part of an objective, which methods meet as they do a set."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._sets.sublevel import Part, Sublevel


class ObjectiveTerm(Sublevel):
    """weight·Σ parts. Its "projection" is the proximal map: at weight 0, onto the domain."""

    def __init__(self, parts: Sequence[Part], weight: Array, slack: Array | float = 0) -> None:
        super().__init__(parts, jnp.zeros(1, weight.dtype), slack)
        self.weight = weight

    def _multiplier(self, guess: Array, given: Any) -> Array:
        return self.weight[None]

    def weighted(self, factor: Array) -> "ObjectiveTerm":
        return ObjectiveTerm(self.parts, factor * self.weight, self.slack)

    def holding(self, slack: Array) -> "ObjectiveTerm":
        return ObjectiveTerm(self.parts, self.weight, lax.stop_gradient(jnp.min(slack)))

    def reach(self) -> None:
        return None

    def worth(self, u: Array, weights: Array, y: Array, nearest: Array) -> Array:
        total = jnp.zeros((), u.dtype)
        for part, piece in zip(self.parts, self._pieces(nearest)[0], strict=True):
            numbers, _ = part.lift.reduce(piece)
            total += (part.coefficients * part.penalty.value(numbers, *part.parameters)).sum()
        return self.weight * total
