"""What release 0.2.0 added to `stored`. It saved all of this, so none of it may change.

That release is commit 42b7e2c, whose package still gave its version as 0.1.0.
"""

import operator
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from tests.promises import stored
from tests.promises.stored import POINT, A

PARAMS, UPDATES = np.array([1.0, 0.75, 0.625]), np.array([2.0, -0.5, 0.25])


def settings():
    cost = cfp.Function(operator.matmul, POINT)
    return {
        "problem": cfp.Problem(
            cfp.Equal(operator.matmul, A[1]),
            cfp.Preimage(cfp.Box(-1, 1), operator.neg),
            cfp.Preimage(cfp.Ball([0, 0], 2), A),
            cfp.Preimage(cfp.Box(-3, 3), sp.csr_array(A)),
            cfp.Preimage(cfp.Ball([0, 0, 0], 2), cfp.Operator(operator.neg, (3, 3))),
        ),
        "methods": [
            cfp.ART3(),
            cfp.Blocks(2, 1.5, "component"),
            cfp.Blocks([[0, 1], [2]]),
            cfp.Strings(2),
            cfp.Strings([[0, 2], [1]], 0.5, [1, 3]),
            cfp.Splitting(),
            cfp.Superiorized(cfp.Cyclic(), cost, 0.5, 0.9),
        ],
        "names": [cfp.Status.UNBOUNDED, cfp.Optimum],
        "calls": [cfp.minimize],
    }


# Each is an objective, a problem and the minimiser.
PROGRAMS = {
    "quadratic": (
        lambda x: x[0] ** 2 + 3 * x[1] ** 2,
        cfp.Problem(cfp.Box(0, 1), cfp.Hyperplanes([1, 1], 1)),
        [0.75, 0.25],
    ),
    "kinked": (
        lambda x: jnp.abs(x - jnp.array([2.0, 0.0])).sum(),
        cfp.Problem(cfp.Ball([0, 0], 1)),
        [1, 0],
    ),
}
LAYERS = {
    "box": cfp.Problem(cfp.Box(0, 1)),
    "simplex": cfp.Problem(cfp.Box(0, np.inf), cfp.Hyperplanes([1, 1, 1], 1)),
    "read": cfp.Problem(cfp.Box(-1, 2), lambda x: jnp.abs(x).sum() - 2.5),
    "domain": cfp.Problem(cfp.Box(0, np.inf), lambda x: 1 / x - 2),
}


def results():
    found = {name: cfp.minimize(*program[:2]) for name, program in PROGRAMS.items()}
    for name, problem in LAYERS.items():
        layer = cfp.project_updates(problem, warm=True)
        found[name] = layer.update(UPDATES, layer.init(PARAMS), PARAMS)[1]
    return found


def sums(total, sign=-1):
    """No sampled value shows the sign."""
    return cfp.Problem(cfp.Box(jnp.zeros(64), 1), lambda x: total + sign * x.sum())


def domains(budget):
    """The default start is on the edge of both functions' domains."""
    positive = cfp.Box(jnp.zeros(2), jnp.inf)
    spent = lambda x: x.sum() - budget
    return cfp.Problem(positive, spent, lambda x: -jnp.log(x).sum(), lambda x: 1 / x - 2)


def logarithms(level):
    box = cfp.Box(jnp.array([0.0, 0.5, -jnp.inf]), jnp.array([4.0, jnp.inf, -1.0]))
    return cfp.Problem(
        box, lambda x: level - jnp.log(x[:2]).sum(), lambda x: jnp.linalg.norm(x) - 5
    )


SWEEPS = {
    "sums": (sums, np.arange(1.0, 21)),
    "sums-infeasible": (lambda total: sums(total, 1), np.arange(1.0, 21)),
    "domains": (domains, np.array([1.0, 3.0, 9.0])),
    "logarithms": (logarithms, np.array([-1.0, 1.0, 2.0, 3.0, 5.0])),
}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, found = Path(sys.argv[1]), results()
    (folder / "settings.pickle").write_bytes(pickle.dumps(settings()))
    (folder / "results.pickle").write_bytes(pickle.dumps(found))
    np.savez(folder / "leaves.npz", **stored.named_leaves(found))
    stored.save_interface(folder, stored.results())
    for name, (make, inputs) in SWEEPS.items():
        cfp.sweep(make, inputs, checkpoint=folder / f"checkpoint-{name}")
