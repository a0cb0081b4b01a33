"""What several test files share."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp

ROOT = Path(__file__).parents[1]
TOL = {np.float32: 1e-4, np.float64: 1e-6}
FEASIBLE, INFEASIBLE, STALLED, MAX_STEPS, NONFINITE, NONCONVEX, UNBOUNDED = cfp.Status
PAPER_METHODS = (cfp.Cyclic(), cfp.Simultaneous(), cfp.Steered(), cfp.Strategic())
METHODS = (*PAPER_METHODS, cfp.Extrapolated(), cfp.InteriorPoint(), cfp.CuttingPlane())


def name_of(value):
    return type(value).__name__


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def in_every_mode(call, *data):
    """The results of a plain call and, to compile only once more, of one under `jit` and `vmap`."""
    return [call(*data), in_a_batch(call, *data)]


def in_modes(every, call, *data):
    """In `every` mode, or for a sibling of such a case in a plain call, which compiles sooner."""
    return in_every_mode(call, *data) if every else [call(*data)]


def in_a_batch(call, *data):
    """Its result under `jit` and `vmap`."""
    return member(jax.jit(jax.vmap(call))(*stack(data, data)), 1)


def central_differences(fn, data, direction, step=1e-6):
    moved = lambda sign: fn(jax.tree.map(lambda a, d: a + sign * step * d, data, direction))
    return (np.asarray(moved(1)) - np.asarray(moved(-1))) / (2 * step)


def random_like(tree, seed=0):
    generator = np.random.default_rng(seed)
    return jax.tree.map(lambda a: jnp.asarray(generator.normal(size=np.shape(a))), tree)


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compilations.append(event) if "backend_compile" in event else None
)


@contextmanager
def no_compilation():
    assert _compilations, "JAX no longer reports compilations, so this check would see none"
    before = len(_compilations)
    yield
    assert len(_compilations) == before


@contextmanager
def as_on_an_accelerator():
    """jaxcfp takes its accelerator's path, on the CPU."""
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def start_python(*arguments, **environment):
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=variables, **pipes)


def output_of(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
