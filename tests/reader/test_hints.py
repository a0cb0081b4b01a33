"""Where a reading stops, `explain` names what the user called, its line, and a cure that works."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special

import jaxcfp as cfp
from jaxcfp._calls.problem import instance_of

POSITIVE = [cfp.Box(0, np.inf)]
DEFINITE = [lambda x: -jnp.linalg.eigvalsh(x.reshape(2, 2))[0]]
SYMMETRIC = [cfp.Equal(lambda x: x[1] - x[2])]
trace_of_inverse = lambda x: jnp.trace(jnp.linalg.inv(x.reshape(2, 2)))


def words_for(fn, others=(), objectives=0):
    instance = instance_of(cfp.Problem(fn, *others), np.ones(4), "x").confined(objectives)
    return instance.traits[0].words


# The function, the words of its hint, and constraints that cure it if there are any.
CASES = [
    (lambda x: -jnp.sqrt(x[0] * x[1]), ["reads sqrt", "Box that keeps each factor"], POSITIVE),
    (lambda x: x**-2, ["reads **", "Box that keeps its base"], POSITIVE),
    (lambda x: x @ x / x[0], ["reads /", "Box that keeps its divisor"], POSITIVE),
    (lambda x: x[0] * jnp.exp(x[1] / x[0]), ["reads *", "Box that keeps its divisor"], POSITIVE),
    (lambda x: special.gammaln(x), ["reads gammaln", "Box"], POSITIVE),
    (trace_of_inverse, ["reads inv", "eigvalsh(X)[0]", "Equal("], DEFINITE + SYMMETRIC),
    (lambda x: special.rel_entr(x**2, x), ["reads rel_entr", "p must be affine"], None),
    (lambda x: optax.losses.kl_divergence(x, x), ["reads kl_divergence", "rel_entr(p"], None),
    (lambda x: jnp.angle(x + 1j), ["reads angle", "wedge"], None),
    (jax.jit(lambda x: jnp.log(jnp.abs(x))), ["reads log", "is convex"], None),
    (lambda x: jnp.where(x > x[0], x, 1), ["reads >", "jnp.maximum"], None),
]


@pytest.mark.core
@pytest.mark.parametrize(("fn", "words", "cure"), CASES, ids=[case[1][0] for case in CASES])
def test_a_hint(fn, words, cure):
    line = getattr(fn, "__wrapped__", fn).__code__.co_firstlineno
    found = words_for(fn)
    assert all(each in found for each in [*words, f"test_hints.py:{line}"]), found
    assert cure is None or "read as" in words_for(fn, cure)


def test_an_inverse_needs_a_matrix_that_other_constraints_keep_symmetric_and_definite():
    unsure = [DEFINITE, SYMMETRIC + POSITIVE, [*SYMMETRIC, lambda x: DEFINITE[0](x) - 0.1]]
    for others in unsure:
        assert "no constraint keeps the matrix of inv" in words_for(trace_of_inverse, others)
    assert "black box" in words_for(trace_of_inverse, SYMMETRIC + DEFINITE, objectives=1)


def test_a_box_that_leaves_both_signs_is_no_domain():
    found = words_for(lambda x: -jnp.sqrt(x[0] * x[1]), [cfp.Box([0, -1, 0, 0], 1)])
    assert "no Box keeps the argument of sqrt" in found
