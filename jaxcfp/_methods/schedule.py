"""Step-size settings that are a number or a function of the step count."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcfp._core.checks import concrete, nonnegative
from jaxcfp._core.traced import Traced

Schedule = ArrayLike | Callable[[Array], ArrayLike]


def as_schedule(
    name: str, value: Schedule, guaranteed: Callable[[Any], bool], where: str, depth: int = 3
) -> Any:
    if callable(value):
        return value
    number = nonnegative(name, value)
    known = concrete(number)
    if known is not None and not guaranteed(known):
        warnings.warn(
            f"{name}={known:g} has no convergence guarantee, which needs {where}.", stacklevel=depth
        )
    return number


def staged_schedule(name: str, schedule: Any) -> Any:
    if not callable(schedule):
        return schedule
    step = jax.ShapeDtypeStruct((), np.int32)
    traced = Traced.of(schedule, lambda k: jnp.asarray(schedule(k)), step)
    if traced.output.shape:
        raise ValueError(f"{name} returned shape {traced.output.shape}. Return one number.")
    return traced


def value_at(schedule: Any, k: Array, dtype: np.dtype) -> Array:
    return jnp.asarray(schedule(k) if callable(schedule) else schedule, dtype)
