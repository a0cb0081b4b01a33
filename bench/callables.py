"""Large projections onto sets that are written as plain JAX functions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from jax.scipy import special

import jaxcfp as cfp
from bench.harness import table
from bench.planted import Planted
from bench.projections import HEADER, Conic, at_equal_accuracy, planted_rows

norm = jnp.linalg.norm


def on_boundary(fn: Callable[[Any], Any], x: np.ndarray) -> Planted:
    """The normal is a mean of gradients beside x, so that it lies inside any kink's fan."""
    beside = x + 1e-10 * np.random.default_rng(0).normal(size=(8, *x.shape))
    normal, limit = np.mean([jax.grad(fn)(z) for z in beside], axis=0), float(fn(x))
    return Planted(cfp.Problem(lambda z: fn(z) - limit), x + normal / np.abs(normal).max(), x)


def variation(X: Any) -> Any:
    return jnp.sqrt((X[1:, :-1] - X[:-1, :-1]) ** 2 + (X[:-1, 1:] - X[:-1, :-1]) ** 2).sum()


def kinds(size: int, curve: int, side: int) -> dict[str, tuple[Callable[[Any], Any], np.ndarray]]:
    generator = np.random.default_rng(0)
    dense, weights = generator.normal(size=size), generator.uniform(0.5, 2, size)
    sparse, positive = dense * np.repeat(generator.random(size // 5) < 0.2, 5), np.exp(dense / 2)
    steps = np.cumsum(dense[:curve] * (generator.random(curve) < 0.02))
    left, _, right = np.linalg.svd(generator.normal(size=(side, side)))
    spectrum = np.clip(np.linspace(-0.5, 1.5, side), 0, 1)
    general, symmetric = (left * spectrum) @ right, (left * spectrum) @ left.T
    image = np.kron(generator.normal(size=(side // 10, side // 10)), np.ones((10, 10)))
    scenarios = generator.normal(size=(200, size)) / size**0.5
    return {
        "weighted ℓ₁": (lambda x: weights @ jnp.abs(x), sparse),
        "ℓ₂": (lambda x: norm(weights * x - 1), dense),
        "ℓ∞": (lambda x: jnp.abs(x).max(), np.clip(dense, -1, 1)),
        "groups": (lambda x: norm(x.reshape(-1, 5), axis=1).sum(), sparse),
        "elastic net": (lambda x: jnp.abs(x).sum() + 0.5 * x @ x, sparse),
        "second-order cone": (lambda x: norm(x[1:]) - x[0], dense),
        "hinge": (lambda x: jax.nn.relu(x).mean(), sparse),
        "Huber": (lambda x: optax.huber_loss(x).sum(), dense),
        "the 500 largest": (lambda x: jax.lax.top_k(x, size // 100)[0].sum(), np.round(dense, 1)),
        "CVaR": (lambda x: x[0] + jax.nn.relu(scenarios[:, 1:] @ x[1:] - x[0]).mean() / 0.1, dense),
        "sum of squares": (lambda x: jnp.square(jnp.diff(x)).sum(), dense),
        "quadratic form": (lambda x: x @ (3 * x - jnp.roll(x, 1)), dense),
        "`logsumexp`": (jax.nn.logsumexp, dense),
        "`exp` and `softplus`": (lambda x: (jnp.exp(x) + jax.nn.softplus(-x)).sum(), dense),
        "powers": (lambda x: (jnp.abs(x) ** 1.5).sum(), dense),
        "entropy": (lambda x: special.xlogy(x, x).sum(), positive),
        "−log": (lambda x: -jnp.log(x).sum(), positive),
        "−sqrt": (lambda x: -jnp.sqrt(x).sum(), positive),
        "a nesting": (
            lambda x: jnp.maximum(norm(x, 1), size**0.5 * norm(x[::2]) / 9) + norm(x, np.inf),
            sparse,
        ),
        "total variation of a curve": (lambda x: jnp.abs(jnp.diff(x)).sum(), steps),
        "isotropic total variation": (variation, image),
        "largest eigenvalue": (lambda X: jnp.linalg.eigvalsh(X)[-1], symmetric),
        "matrix inequality": (
            lambda X: jnp.linalg.eigvalsh(2 * X - jnp.diag(jnp.diag(X)))[-1] - X[0, 0],
            symmetric,
        ),
        "spectral norm": (lambda X: norm(X, 2), general),
        "nuclear norm": (lambda X: norm(X, "nuc"), general),
        "−logdet": (lambda X: -jnp.linalg.slogdet(X)[1], symmetric + np.eye(side) / 4),
    }


def planted_kinds() -> None:
    cases = {name: partial(on_boundary, *kind) for name, kind in kinds(50_000, 5000, 150).items()}
    title = "Planted projections with compilation: 50,000 entries, 5,000 points, 150 × 150:"
    table(title, ["function", "status", "steps", "seconds", "largest error"], planted_rows(cases))


def _with_absolute_values(
    point: np.ndarray, D: Any, radius: float, box: bool
) -> tuple[float, np.ndarray]:
    """Clarabel on Σ t ≤ radius and −t ≤ Dx ≤ t."""
    (rows, size), flat = D.shape, point.ravel()
    each, own = sp.identity(rows), sp.identity(size)
    blocks = [
        [D, -each],
        [-D, -each],
        [None, np.ones((1, rows))],
        *[[own, None], [-own, None]] * box,
    ]
    b = np.concatenate([np.zeros(2 * rows), [radius], *[np.ones(size), np.zeros(size)] * box])
    conic = Conic(np.append(flat, np.zeros(rows)), sp.bmat(blocks), b, 0)
    taken, z = conic.by_clarabel(weights=np.append(np.ones(size), np.zeros(rows)))
    return taken, z[:size].reshape(point.shape)


def against_clarabel() -> None:
    generator, size, side = np.random.default_rng(0), 30_000, 96

    def rows() -> Iterator[list[Any]]:
        point, identity = generator.normal(size=size), sp.identity(size)
        radius = 0.1 * np.abs(point).sum()
        peer = partial(_with_absolute_values, point, identity, radius, False)
        problem = cfp.Problem(lambda x: jnp.abs(x).sum() - radius)
        yield ["ℓ₁ ball, n = 30,000", "Clarabel", *at_equal_accuracy(problem, point, peer)]

        peer = Conic(point, sp.vstack([identity, -identity]), np.ones(2 * size), 0).by_clarabel
        problem = cfp.Problem(lambda x: jnp.abs(x).max() - 1)
        yield ["ℓ∞ ball, n = 30,000", "Clarabel", *at_equal_accuracy(problem, point, peer)]

        clean = np.kron(generator.random((4, 4)), np.ones((side // 4, side // 4)))
        point, rise = (
            clean + 0.2 * generator.normal(size=clean.shape),
            np.diff(np.eye(side), axis=0),
        )
        D = sp.vstack([sp.kron(rise, np.eye(side), "csr"), sp.kron(np.eye(side), rise, "csr")])
        limit = np.abs(D @ clean.ravel()).sum()
        total = lambda X: jnp.abs(jnp.diff(X, axis=0)).sum() + jnp.abs(jnp.diff(X, axis=1)).sum()
        problem = cfp.Problem(cfp.Box(0, 1), lambda X: total(X) - limit)
        peer = partial(_with_absolute_values, point, D, limit, True)
        yield [
            "total variation and a box, 96 × 96",
            "Clarabel",
            *at_equal_accuracy(problem, point, peer),
        ]

    table("Callables against Clarabel, one core:", HEADER, rows())
