"""What a minimisation knows before its first step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._problem.flat import FlatProblem
from jaxcfp._problem.normal_form import Found, NormalForm, PerTerm
from jaxcfp._problem.objective import Objective
from jaxcfp._problem.optimality import first_length, optimality_error, shortest


class Guess(NamedTuple):
    """z and the normal form's multipliers, as a warm start carries them."""

    z: Array
    multipliers: PerTerm


class Start(NamedTuple):
    """`length` is a guess at the size of the answer."""

    form: NormalForm
    objective: Objective
    found: Found
    length: Array

    @classmethod
    def of(cls, problem: FlatProblem, objective: Objective, guess: Guess) -> "Start":
        form, z = NormalForm(problem, objective), guess.z
        weights = form.weights(z, positive_or_one(jnp.abs(z).max()))
        length = first_length(form, objective, z, weights)
        objective = objective.but(shortest=shortest(length))
        error, ys = optimality_error(form, objective, z, guess.multipliers, weights)
        return cls(form, objective, Found(z, ys, weights, error), length)
