"""Projections with known answers: x is that of x + g, for any normal g of the set at x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp


class Planted(NamedTuple):
    """`nearest` is None if the set is empty."""

    problem: cfp.Problem
    point: Any
    nearest: Any


def semidefinite(X: Any) -> Any:
    values, vectors = jnp.linalg.eigh(X)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


CORRELATION = cfp.Problem(cfp.FromProjection(semidefinite), cfp.Equal(lambda X: jnp.diag(X) - 1))


def _row_sums(X: Any, wanted: Any) -> Any:
    return X.sum(1) - wanted


def _column_sums(X: Any, wanted: Any) -> Any:
    return X.sum(0) - wanted


def with_sums(rows: Any, columns: Any) -> cfp.Problem:
    sums = cfp.Equal(_row_sums, rows), cfp.Equal(_column_sums, columns)
    return cfp.Problem(cfp.Box(0, np.inf), *sums)


def sparse_rows(size: int, seed: int = 0) -> Planted:
    generator, rows = np.random.default_rng(seed), size // 2
    columns = generator.integers(size, size=10 * rows)
    A = sp.csr_array(
        (generator.normal(size=10 * rows), columns, 10 * np.arange(rows + 1)), (rows, size)
    )
    norms = 10 ** generator.uniform(-2, 2, rows)
    A = sp.diags_array(norms / np.sqrt(A.multiply(A).sum(1))) @ A
    x, tight = np.clip(generator.normal(size=size), -1, 1), generator.random(rows) < 0.5
    b = A @ x + ~tight * norms * generator.random(rows)
    normal = A.T @ (tight * generator.random(rows) / norms) + np.trunc(x) * generator.random(size)
    return Planted(cfp.Problem(cfp.Box(-1, 1), cfp.Halfspaces(A, b)), x + normal, x)


def transport(size: int, mismatch: float = 0, seed: int = 0) -> Planted:
    generator = np.random.default_rng(seed)
    used = (generator.random((size, size)) < 4 / size) | np.eye(size, dtype=bool)
    X = used * generator.uniform(0.1, 1, used.shape)
    prices = generator.normal(size=(size, 1)) + generator.normal(size=size)
    point = X + prices - ~used * generator.uniform(0.01, 2, used.shape)
    return Planted(with_sums(X.sum(1), (1 + mismatch) * X.sum(0)), point, None if mismatch else X)


def along_face(used: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The part of a change that keeps a transport plan's sums and zeros."""
    normal = np.block([[np.diag(used.sum(1)), used], [used.T, np.diag(used.sum(0))]])
    sums = np.concatenate([(used * change).sum(1), (used * change).sum(0)])
    rows, columns = np.split(np.linalg.lstsq(normal, sums)[0], [len(used)])
    return used * (change - rows[:, None] - columns)


def monotone(size: int, seed: int = 0) -> Planted:
    """Flat stretches of hundreds of points make the differences ill-conditioned."""
    generator = np.random.default_rng(seed)
    rises = (generator.random(size - 1) < 0.004) * generator.random(size - 1)
    x, y = np.cumsum(np.append(0, rises)), (rises == 0) * generator.uniform(0, 2, size - 1)
    y += np.minimum(*(_run_lengths(rises[::way] == 0)[::way] for way in (1, -1))) / 10
    problem = cfp.Problem(cfp.Preimage(cfp.Box(0, np.inf), jnp.diff))
    return Planted(problem, x + np.diff(y, prepend=0, append=0), x)


def _run_lengths(flags: np.ndarray) -> np.ndarray:
    totals = np.cumsum(flags)
    return totals - np.maximum.accumulate(totals * ~flags)


def network(size: int, seed: int = 0) -> Planted:
    generator = np.random.default_rng(seed)
    w = np.clip(generator.normal(size=(size // 125, 100)), -1, 1)
    x = {"b": generator.normal(size=size - w.size), "w": w}
    radius = np.sqrt(sum(np.square(leaf).sum() for leaf in x.values()))
    point = {"b": 1.5 * x["b"], "w": 1.5 * w + np.trunc(w) * generator.random(w.shape)}
    limits = cfp.Preimage(cfp.Box(-1, 1), lambda params: params["w"]), cfp.Ball(0, radius)
    return Planted(cfp.Problem(*limits), point, x)


def correlation(size: int, seed: int = 0) -> Planted:
    generator, rank = np.random.default_rng(seed), size // 3
    factors = generator.normal(size=(size, rank))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    X, null = factors @ factors.T, np.linalg.svd(factors)[0][:, rank:]
    normal = (
        np.diag(generator.normal(size=size))
        - (null * generator.uniform(0.1, 3, size - rank)) @ null.T
    )
    return Planted(CORRELATION, X + normal, X)
