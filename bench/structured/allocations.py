"""Weights that sum to one: a design of experiments, a portfolio and a distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.scipy.special import entr

import jaxcfp as cfp
from bench.structured.family import Family, worst


def simplex(most: float = np.inf) -> list[Any]:
    return [cfp.Box(0, most), cfp.Equal(lambda weights: weights.sum() - 1)]


def off_simplex(weights: np.ndarray) -> float:
    return worst(-weights, abs(weights.sum() - 1))


def optimal_design(points: int = 1000) -> Family:
    """D-optimal design. theta is the candidate points."""
    size = min(10, points // 4)
    candidates = np.random.default_rng(0).normal(size=(points, size))

    def make(V: Any) -> Any:
        volume = lambda weights: -jnp.linalg.slogdet((V.T * weights) @ V)[1]
        return volume, cfp.Problem(*simplex()), jnp.full(points, 1 / points)

    def model(cp: Any) -> Any:
        weights = cp.Variable(points, nonneg=True)
        outers = np.einsum("pi,pj->ijp", candidates, candidates).reshape(-1, points)
        information = cp.reshape(outers @ weights, (size, size), order="C")
        return cp.Problem(cp.Minimize(-cp.log_det(information)), [cp.sum(weights) == 1]), weights

    return Family(candidates, make, model, off_simplex, "semidefinite")


def portfolio(assets: int = 5000) -> Family:
    """Long only, with a factor model of risk. theta is the expected returns, in percent."""
    generator, factors, most = np.random.default_rng(0), max(2, assets // 100), 50 / assets
    loadings = 15 * generator.normal(size=(assets, factors)) / np.sqrt(factors)
    own, expected = generator.uniform(10, 30, assets) ** 2, generator.normal(5, 3, assets)

    def make(returns: Any) -> Any:
        risk = lambda weights: ((weights @ loadings) ** 2).sum() + own @ weights**2
        cost = lambda weights: risk(weights) - returns @ weights
        return cost, cfp.Problem(*simplex(most)), jnp.zeros(assets)

    def model(cp: Any) -> Any:
        weights = cp.Variable(assets, bounds=[0, most])
        own_risk = cp.quad_form(weights, sp.diags(own, format="csc"), assume_PSD=True)
        cost = cp.sum_squares(loadings.T @ weights) + own_risk - expected @ weights
        return cp.Problem(cp.Minimize(cost), [cp.sum(weights) == 1]), weights

    violation = lambda weights: worst(off_simplex(weights), weights - most)
    return Family(expected, make, model, violation, "quadratic")


def maximum_entropy(outcomes: int = 2000) -> Family:
    """The flattest distribution with given moments, which are theta."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(max(2, outcomes // 40), outcomes))
    observed = features @ generator.dirichlet(np.full(outcomes, 0.2))

    def make(moments: Any) -> Any:
        problem = cfp.Problem(cfp.Equal(lambda p: p.sum() - 1), cfp.Hyperplanes(features, moments))
        return lambda p: -entr(p).sum(), problem, jnp.full(outcomes, 1 / outcomes)

    def model(cp: Any) -> Any:
        # Conic solvers take fewer steps where the entries are near one.
        scaled = cp.Variable(outcomes)
        known = [cp.sum(scaled) == outcomes, features @ scaled == outcomes * observed]
        cost = -cp.sum(cp.entr(scaled)) / outcomes - np.log(outcomes)
        return cp.Problem(cp.Minimize(cost), known), scaled / outcomes

    violation = lambda p: worst(off_simplex(p), abs(features @ p - observed))
    return Family(observed, make, model, violation, "conic")
