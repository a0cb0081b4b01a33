"""A second process finds in JAX's persistent cache all that the first compiled."""

import json

import pytest

from tests.support import output_of, start_python

SCRIPT = """
import collections, json, sys
import jax, jax.numpy as jnp, jaxcfp as cfp

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))

rising = cfp.Problem(cfp.Preimage(cfp.Box(0, jnp.inf), jnp.diff))
cost = lambda x: jax.nn.relu(1 - x[0]) + jnp.abs(x).sum() / 80
least = cfp.minimize(cost, rising, jnp.zeros(40)).value
nearest = lambda p: cfp.project(cfp.Problem(cfp.Halfspaces([1, 1], 1)), p).x[0]
slope = jax.jit(jax.grad(nearest))(jnp.ones(2))
answers = [float(least), *slope.tolist()]
print(json.dumps([events["cache_hits"], events["cache_misses"], answers]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    run = lambda seed: output_of(start_python("-c", SCRIPT, tmp_path, PYTHONHASHSEED=seed))
    (_, compiled, first), (hits, misses, second) = (json.loads(run(seed)) for seed in "12")
    assert compiled >= 2 and hits >= compiled and misses == 0
    assert first == second == pytest.approx([0.5, 0.5, -0.5], abs=1e-4)
