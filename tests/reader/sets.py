"""Whether a reading has the set of its function."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from jaxcfp._calls.problem import instance_of
from jaxcfp._constraints.base import Usage
from jaxcfp._core.arrays import largest
from jaxcfp._driver.goals import Settled
from jaxcfp._driver.loop import drive
from jaxcfp._methods.splitting.multipliers import Multipliers
from jaxcfp._problem.normal_form import NormalForm


def reading_of(fn, x):
    return instance_of(cfp.Problem(fn), x, "x").constraints[0].reading


def assert_same_set(fn, x):
    """x is inside the terms if the limit is just above its value, and outside if just below."""
    value = np.max(fn(x))
    margin, limited = 1e-3 * (1 + abs(value)), lambda z, limit: fn(z) - limit
    instance = instance_of(cfp.Problem(cfp.Function(limited, value)), x, "x")
    (read,) = instance.constraints

    @jax.jit
    def distance(limit):
        shifted = instance._replace(constraints=(read._replace(args=([limit],)),))
        form = NormalForm(shifted.flat(Usage(all_gradients=False)))
        values = form.values(form.extended(x))
        nearest = form.nearest(values, [jnp.ones(())] * len(values))
        floor = jnp.maximum(form.problem.blocks[0].floor(), 0)
        return largest([floor, *jax.tree.map(jnp.subtract, values, nearest)])

    @jax.jit
    def searched(limit):
        """Extra variables must be searched for. The function itself must not be asked."""
        shifted = instance._replace(constraints=(read._replace(args=([limit],)),))
        problem = shifted.flat(Usage(all_gradients=False))
        method = Multipliers()._bound(problem, x, jnp.array(1e-8))
        goal = Settled(jnp.array(jnp.inf), 300, None, certify=False)
        run = drive(problem, method, goal, x + 1e-3)
        return jnp.maximum(jnp.abs(run.point.x - x).max(), run.state.found.error)

    measure = searched if read.reading.extras else distance
    assert measure(value + margin) < 1e-7 < measure(value - margin)
