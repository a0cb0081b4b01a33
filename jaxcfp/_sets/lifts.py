"""Ways to see an array through a few numbers: its entries, or the lengths of its vectors."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import positive_or_one, root


@dataclasses.dataclass(frozen=True)
class Lift(abc.ABC):
    """It replaces the last so many `axes` by one. A set of those numbers lifts to one of arrays."""

    axes = 0

    def sees_all(self) -> bool:
        """Whether no entry can be larger than the largest of the numbers."""
        return True

    @abc.abstractmethod
    def reduce(self, u: Array) -> tuple[Array, Any]:
        """The numbers, and whatever else `rebuild` needs."""

    @abc.abstractmethod
    def rebuild(self, u: Array, old: Array, frame: Any, new: Array, slopes: Array) -> Array:
        """u with its numbers changed. `slopes` are the derivatives of `new` where `old` ties."""

    @abc.abstractmethod
    def spread(self, u: Array, old: Array, frame: Any, gaps: Array) -> Array:
        """What u loses when its numbers lose these `gaps`."""


class Entrywise(Lift):
    def reduce(self, u: Array) -> tuple[Array, Any]:
        return u[..., None], None

    def rebuild(self, u: Array, old: Array, frame: Any, new: Array, slopes: Array) -> Array:
        return new[..., 0]

    def spread(self, u: Array, old: Array, frame: Any, gaps: Array) -> Array:
        return gaps[..., 0]


class Lengths(Lift):
    axes = 1

    def reduce(self, u: Array) -> tuple[Array, Any]:
        return root((u * u).sum(-1, keepdims=True)), None

    def rebuild(self, u: Array, old: Array, frame: Any, new: Array, slopes: Array) -> Array:
        return u * jnp.where(old > 0, new / positive_or_one(old), slopes)

    def spread(self, u: Array, old: Array, frame: Any, gaps: Array) -> Array:
        return u * (gaps / positive_or_one(old))
