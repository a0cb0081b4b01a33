"""What every structured family provides."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

import jaxcfp as cfp


class Family(NamedTuple):
    """One problem, written for jaxcfp and for CVXPY."""

    # What a user would vary, and differentiate in.
    theta: Any
    # From theta to the objective, the problem and x0.
    make: Callable[[Any], tuple[Callable[[Any], Any], cfp.Problem, Any]]
    # From the module `cvxpy` to its problem at `theta`, and x as a pytree of its expressions.
    # The module is passed in so that the families can be used where it is not installed.
    model: Callable[[Any], tuple[Any, Any]]
    # The largest violation at x, by NumPy alone.
    violation: Callable[[Any], float]
    # A staged program is a quadratic one whose model lists its variables stage by stage.
    kind: Literal["staged", "quadratic", "conic", "semidefinite"]

    def minimize(self, theta: Any) -> cfp.Optimum:
        return cfp.minimize(*self.make(theta))


def worst(*values: Any) -> float:
    """The largest entry, and at least zero. A NaN stays one."""
    return float(np.max([0.0, *map(np.max, values)]))
