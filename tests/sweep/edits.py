"""Sweeps with an edit that no sample shows. `edits.py FOLDER` writes a manifest for each."""

import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcfp as cfp
from jaxcfp._sweep import sweep


def boxed(constraint, method=None):
    """Of these 65 values, the samples leave out the last."""
    return lambda r: cfp.Problem(cfp.Box(jnp.zeros(64), 1), constraint(r)), method


def row(sign):
    return np.full(64, sign, np.float32)


def model(sign):
    return jax.jit(lambda x: row(sign) @ x)


def ruled(slope):
    fn = jax.custom_jvp(lambda x: x.sum())
    fn.defjvp(lambda at, change: (fn(*at), (slope * change[0]).sum()))
    return fn


def noise(sign):
    key = jax.random.key(int(sign > 0))
    return jax.jit(lambda x: jax.random.normal(key, (64,), x.dtype) @ x)


def steered(objective):
    return boxed(lambda r: lambda x: r - x.sum(), cfp.Superiorized(cfp.Cyclic(), objective))


def below(fn):
    return boxed(lambda r: lambda x: r - fn(x))


# From a sign to `make` and a method.
EDITS = {
    "an operation": lambda s: boxed(lambda r: lambda x: r - x.sum() if s > 0 else r + x.sum()),
    "a number": lambda s: below(lambda x: s * jax.nn.relu(x).sum()),
    "a number in a loop": lambda s: below(
        lambda x: lax.scan(lambda c, a: (c + s * a, 0), x[0], x)[0]
    ),
    "an array": lambda s: below(lambda x: row(s) @ x),
    "an array under jit": lambda s: below(model(s)),
    "an array under jit in make": lambda s: boxed(jax.jit(lambda r: cfp.Halfspaces(r * row(s), r))),
    "a key": lambda s: below(noise(s)),
    "a number in a rule": lambda s: below(ruled(s)),
    "an array in a rule": lambda s: below(ruled(row(s))),
    "a kind of constraint": lambda s: boxed(
        lambda r: (cfp.Halfspaces if s > 0 else cfp.Hyperplanes)(row(1), r)
    ),
    "an equation": lambda s: boxed(lambda r: cfp.Equal(lambda x: r + s * x.sum())),
    "an operator": lambda s: boxed(
        lambda r: cfp.Halfspaces(cfp.Operator(lambda x: s * x.sum(), (1, 64)), r)
    ),
    "within a preimage": lambda s: boxed(
        lambda r: cfp.Preimage(lambda u: r + s * u.sum(), jnp.diff)
    ),
    "an objective": lambda s: steered(lambda x: s * jax.nn.softplus(x).sum()),
    "an objective under jit": lambda s: steered(model(s)),
    "an objective's argument": lambda s: steered(cfp.Function(jnp.dot, row(s))),
}


def run(name, sign, folder, dtype=np.float64):
    make, method = EDITS[name](sign)
    started = lambda key: (make(jax.random.uniform(key, (), dtype)), jnp.zeros(64, dtype))
    cfp.sweep(started, jax.random.split(jax.random.key(0), 2), method, checkpoint=folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with mock.patch.multiple(sweep, ChunkSolver=mock.Mock(), _solve_pending=mock.Mock()):
        for name in EDITS:
            run(name, 1.0, Path(sys.argv[1]) / name)
