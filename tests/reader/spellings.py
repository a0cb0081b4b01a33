"""Convex functions of six variables as users type them, each with its CVXPY twin."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import special

from jaxcfp import kinks

_generator = np.random.default_rng(0)
A, B = _generator.normal(size=(4, 6)), _generator.normal(size=4)
W, Q = _generator.uniform(0.5, 2, 6), A.T @ A
norm, eigvalsh = jnp.linalg.norm, jnp.linalg.eigvalsh


def wide(x):
    return x.reshape((2, 3), order="C")


def square(x):
    return sum(x[k] * np.eye(9)[place].reshape(3, 3) for k, place in enumerate([0, 1, 2, 4, 5, 8]))


def sym(x):
    return (square(x) + square(x).T) / 2


def slopes(X):
    return X[0, 1:] - X[0, :-1], X[1, :-1] - X[0, :-1]


# The function less its limit is the constraint.
GROUPS = {
    "affine": (lambda x: A @ x - B, [lambda x: jnp.einsum("ij,j", A, x) - B]),
    "l1": (
        lambda x: cp.norm1(x),
        [
            lambda x: jnp.abs(x).sum(),
            lambda x: 6 * jnp.mean(abs(x)),
            lambda x: jnp.maximum(x, -x).sum(),
            lambda x: norm(x, 1),
            lambda x: kinks.abs(x).sum(),
            lambda x: jnp.where(x > 0, x, -x).sum(),
            lambda x: optax.tree.norm({"a": x[:2], "b": x[2:]}, ord=1),
            lambda x: sum(abs(entry) for entry in x),
            lambda x: (jax.nn.relu(x) + jax.nn.relu(-x)).sum(),
        ],
    ),
    "weighted l1": (
        lambda x: W @ cp.abs(x - 0.1),
        [
            lambda x: W @ jnp.abs(x - 0.1),
            lambda x: jnp.abs(W * (x - 0.1)).sum(),
            lambda x: jnp.vdot(jnp.abs(x - 0.1), W),
        ],
    ),
    "l2": (
        lambda x: cp.norm(A @ x - B),
        [
            lambda x: norm(A @ x - B),
            lambda x: kinks.norm(A @ x - B),
            lambda x: jnp.sqrt(jnp.square(A @ x - B).sum()),
            lambda x: ((A @ x - B) ** 2).sum() ** 0.5,
            lambda x: jnp.sqrt((A @ x - B) @ (A @ x - B)),
            lambda x: jnp.sqrt(4 * jnp.mean((A @ x - B) ** 2)),
            lambda x: optax.tree.norm([(A @ x - B)[:1], (A @ x - B)[1:]]),
        ],
    ),
    "weighted l2": (
        lambda x: cp.norm(cp.multiply(W**0.5, x)),
        [
            lambda x: jnp.sqrt(W @ x**2),
            lambda x: jnp.sqrt((W * x * x).sum()),
            lambda x: jnp.sqrt(x @ np.diag(W) @ x),
        ],
    ),
    "l-infinity": (
        lambda x: cp.norm_inf(x),
        [
            lambda x: jnp.abs(x).max(),
            lambda x: norm(x, jnp.inf),
            lambda x: kinks.max(kinks.abs(x)),
            lambda x: jnp.maximum(x.max(), -x.min()),
        ],
    ),
    "groups": (
        lambda x: cp.sum(cp.norm(wide(x), axis=0)),
        [
            lambda x: norm(wide(x), axis=0).sum(),
            lambda x: jnp.sqrt((wide(x).T ** 2).sum(1)).sum(),
            lambda x: kinks.norm(wide(x), 0).sum(),
            lambda x: jnp.hypot(x[:3], x[3:]).sum(),
        ],
    ),
    "rows": (
        lambda x: cp.norm(wide(x), axis=1),
        [lambda x: norm(wide(x), axis=1), lambda x: jnp.stack([norm(x[:3]), norm(x[3:])])],
    ),
    "row sums": (
        lambda x: cp.sum(cp.abs(wide(x)), axis=1),
        [lambda x: jnp.abs(wide(x)).sum(1), lambda x: jnp.abs(wide(x).T).sum(0)],
    ),
    "elastic net": (
        lambda x: cp.norm1(x) + cp.sum_squares(x) / 2,
        [lambda x: jnp.abs(x).sum() + 0.5 * x @ x, lambda x: (jnp.abs(x) + optax.l2_loss(x)).sum()],
    ),
    "variation": (
        lambda x: cp.tv(x),
        [
            lambda x: jnp.abs(jnp.diff(x)).sum(),
            lambda x: norm(x[1:] - x[:-1], 1),
            lambda x: jnp.abs(jnp.convolve(x, jnp.array([1.0, -1]), "valid")).sum(),
        ],
    ),
    "isotropic": (
        lambda x: cp.tv(wide(x)),
        [lambda x: jnp.sqrt(sum(d**2 for d in slopes(wide(x)))).sum()],
    ),
    "cone": (lambda x: cp.norm(x[1:]) - x[0] / 2, [lambda x: norm(x[1:]) - x[0] / 2]),
    "max": (
        lambda x: cp.max(A @ x),
        [lambda x: (A @ x).max(), lambda x: -jnp.min(-A @ x), lambda x: jnp.sort(A @ x)[-1]],
    ),
    "hinge": (
        lambda x: cp.sum(cp.pos(1 - A @ x)),
        [
            lambda x: jax.nn.relu(1 - A @ x).sum(),
            lambda x: optax.hinge_loss(A @ x, 1.0).sum(),
            lambda x: 4 - jnp.minimum(A @ x, 1).sum(),
            lambda x: jnp.clip(1 - A @ x, 0).sum(),
        ],
    ),
    "huber": (
        lambda x: cp.sum(cp.huber(x, 0.4)) / 2,
        [
            lambda x: optax.huber_loss(x, delta=0.4).sum(),
            lambda x: jnp.where(jnp.abs(x) <= 0.4, 0.5 * x**2, 0.4 * (jnp.abs(x) - 0.2)).sum(),
            lambda x: jnp.where(jnp.abs(x) > 0.4, 0.4 * jnp.abs(x) - 0.08, 0.5 * x * x).sum(),
        ],
    ),
    "largest": (
        lambda x: cp.sum_largest(x, 2),
        [
            lambda x: jax.lax.top_k(x, 2)[0].sum(),
            lambda x: jnp.sort(x)[-2:].sum(),
            lambda x: -jnp.sort(-x)[:2].sum(),
            lambda x: 2 * jnp.sort(x)[::-1][:2].mean(),
            lambda x: jnp.sort(x, descending=True)[:2].sum(),
        ],
    ),
    "value at risk": (
        lambda x: x[0] + cp.sum(cp.pos(A[:, 1:] @ x[1:] + 2 - x[0])) / 2,
        [lambda x: x[0] + jnp.maximum(A[:, 1:] @ x[1:] + 2 - x[0], 0).mean() / 0.5],
    ),
    "squares": (
        lambda x: cp.sum_squares(A @ x),
        [
            lambda x: x @ Q @ x,
            lambda x: jnp.einsum("i,ij,j", x, Q, x),
            lambda x: norm(A @ x) ** 2,
            lambda x: jnp.vdot(A @ x, A @ x),
            lambda x: (x * (Q @ x)).sum(),
        ],
    ),
    "variance": (
        lambda x: cp.sum_squares(x - cp.mean(x)) / 6,
        [lambda x: jnp.var(x), lambda x: (x**2).mean() - x.mean() ** 2],
    ),
    "eigenvalue": (
        lambda x: cp.lambda_max(sym(x)),
        [
            lambda x: eigvalsh(square(x))[-1],
            lambda x: eigvalsh(sym(x)).max(),
            lambda x: -eigvalsh(-sym(x))[0],
            lambda x: kinks.max_eigenvalue(square(x)),
            lambda x: -jnp.linalg.eigh(-sym(x))[0].min(),
            lambda x: (-eigvalsh(-sym(x))).max(),
        ],
    ),
    "matrix inequality": (
        lambda x: cp.lambda_max(sym(x)) - x[1],
        [lambda x: eigvalsh(sym(x))[-1] - x[1]],
    ),
    "eigenvalues": (
        lambda x: cp.lambda_sum_largest(sym(x), 2),
        [lambda x: eigvalsh(sym(x))[-2:].sum()],
    ),
    "spectral": (
        lambda x: cp.sigma_max(wide(x)),
        [
            lambda x: norm(wide(x), 2),
            lambda x: jnp.linalg.svd(wide(x).T, compute_uv=False)[0],
            lambda x: jnp.linalg.svdvals(wide(x)).max(),
        ],
    ),
    "nuclear": (
        lambda x: cp.normNuc(wide(x)),
        [lambda x: norm(wide(x), "nuc"), lambda x: jnp.linalg.svd(wide(x).T)[1].sum()],
    ),
    "logsumexp": (
        lambda x: cp.log_sum_exp(x) - 1,
        [
            lambda x: jax.nn.logsumexp(x) - 1,
            lambda x: jnp.log(jnp.exp(x).sum()) - 1,
            lambda x: x[0] - jax.nn.log_softmax(x)[0] - 1,
            lambda x: x.max() + jnp.log(jnp.exp(x - x.max()).sum()) - 1,
        ],
    ),
    "softplus": (
        lambda x: cp.sum(cp.logistic(x)) / 3,
        [
            lambda x: jax.nn.softplus(x).sum() / 3,
            lambda x: jnp.log1p(jnp.exp(x)).sum() / 3,
            lambda x: optax.sigmoid_binary_cross_entropy(x, np.zeros(6)).sum() / 3,
        ],
    ),
    "powers": (
        lambda x: cp.sum(cp.abs(x) ** 1.5 + x**4),
        [lambda x: (jnp.abs(x) ** 1.5 + x**4).sum()],
    ),
    "entropy": (
        lambda x: -cp.sum(cp.entr(x)) + 2.5,
        [
            lambda x: (x * jnp.log(x)).sum() + 2.5,
            lambda x: special.xlogy(x, x).sum() + 2.5,
            lambda x: 2.5 - special.entr(x).sum(),
            lambda x: x @ jnp.log(x) + 2.5,
            lambda x: special.rel_entr(x, np.ones(6)).sum() + 2.5,
        ],
    ),
    "logarithms": (
        lambda x: -W @ cp.log(x),
        [lambda x: -W @ jnp.log(x), lambda x: -(W * jnp.log(x)).sum()],
    ),
    "roots": (
        lambda x: 6 - cp.sum(cp.sqrt(x)),
        [lambda x: 6 - jnp.sqrt(x).sum(), lambda x: 6 - (x**0.5).sum()],
    ),
    "logdet": (
        lambda x: -cp.log_det(sym(x)),
        [
            lambda x: -jnp.linalg.slogdet(sym(x))[1],
            lambda x: -jnp.log(jnp.linalg.det(sym(x))),
            lambda x: -jnp.log(eigvalsh(sym(x))).sum(),
        ],
    ),
    "nested": (
        lambda x: cp.maximum(cp.norm1(x[:3]), cp.norm(x[3:])) + cp.norm(cp.pos(A @ x)),
        [lambda x: jnp.maximum(jnp.abs(x[:3]).sum(), norm(x[3:])) + norm(jax.nn.relu(A @ x))],
    ),
    "mixed": (
        lambda x: cp.square(cp.norm1(x)) + cp.exp(x[0]) / 2 + cp.sigma_max(wide(x)),
        [lambda x: jnp.abs(x).sum() ** 2 + jnp.exp(x[0]) / 2 + norm(wide(x), 2)],
    ),
}
