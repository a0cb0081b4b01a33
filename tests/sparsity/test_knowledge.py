import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcfp._sparsity.knowledge import knowledge_of


def known(*data):
    return knowledge_of(data, use_values=True)


@pytest.mark.core
def test_only_integers_and_patterns_count():
    first = known(np.eye(3), np.arange(3), np.zeros(3), np.tri(3), 1.0)
    second = known(jnp.asarray(2 * np.eye(3)), jnp.arange(3), np.ones(3), np.ones((3, 3)), 2.0)
    assert first == second and hash(first) == hash(second)
    assert known(np.eye(3)) != known(np.eye(3)[::-1])
    assert known(np.arange(3)) != known(np.arange(3)[::-1])
    assert known(1.0) != known(np.float64(1))
    assert knowledge_of(np.eye(3), False) == knowledge_of(np.ones((3, 3)), False)


def test_a_numpy_array_may_change():
    A = np.eye(3)
    before = known(A)
    A[0, 1] = np.nan
    assert known(A) != before


def test_nothing_is_kept_alive():
    A = jnp.eye(3)
    found, reference = [known(A)], weakref.ref(A)
    with jax.checking_leaks():
        jax.jit(lambda A: found.append(known(A)))(A)
    assert found[1] == knowledge_of((A,), False)
    del A
    gc.collect()
    assert reference() is None


def test_plus():
    data, like = {"i": np.arange(3)}, [jax.ShapeDtypeStruct((2,), float), np.eye(3)]
    expected = known(data, [np.ones(2), np.ones((3, 3))])
    assert knowledge_of(data, True).plus(like) == expected


def test_keys_are_unknown():
    assert known(jax.random.key(0)) == known(jax.random.key(1))
