"""Sparse and robust fits to dense data, with twenty samples to a feature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcfp as cfp
from bench.structured.family import Family


def logistic(samples: int = 2000) -> Family:
    """Logistic regression with an ℓ₁ penalty. theta is each feature's weight in that."""
    generator, size = np.random.default_rng(0), max(2, samples // 20)
    X = generator.normal(size=(samples, size))
    truth = generator.normal(size=size) * (np.arange(size) % 5 == 0)
    labels = np.sign(X @ truth + generator.logistic(size=samples))
    weights = np.full(size, samples / 200)

    def make(penalties: Any) -> Any:
        def loss(fit: Any) -> Any:
            margins = labels * (X @ fit["slopes"] + fit["bias"])
            return jax.nn.softplus(-margins).sum() + penalties @ jnp.abs(fit["slopes"])

        return loss, cfp.Problem(), {"slopes": jnp.zeros(size), "bias": jnp.zeros(())}

    def model(cp: Any) -> Any:
        slopes, bias = cp.Variable(size), cp.Variable()
        margins = cp.multiply(labels, X @ slopes + bias)
        loss = cp.sum(cp.logistic(-margins)) + weights @ cp.abs(slopes)
        return cp.Problem(cp.Minimize(loss)), {"slopes": slopes, "bias": bias}

    return Family(weights, make, model, lambda fit: 0.0, "conic")


def huber(samples: int = 2000) -> Family:
    """Huber regression, with a tenth of outliers. theta is the targets."""
    generator, size = np.random.default_rng(0), max(2, samples // 20)
    X = generator.normal(size=(samples, size))
    noise = np.where(generator.random(samples) < 0.1, 10, 0.5) * generator.normal(size=samples)
    observed = X @ generator.normal(size=size) + noise

    def make(targets: Any) -> Any:
        loss = lambda slopes: optax.huber_loss(X @ slopes, targets).sum()
        return loss, cfp.Problem(), jnp.zeros(size)

    def model(cp: Any) -> Any:
        # The usual quadratic program, in which X appears once.
        slopes, small = cp.Variable(size), cp.Variable(samples)
        over, under = (cp.Variable(samples, nonneg=True) for _ in range(2))
        loss = 0.5 * cp.sum_squares(small) + cp.sum(over + under)
        split = X @ slopes - observed == small + over - under
        return cp.Problem(cp.Minimize(loss), [split]), slopes

    return Family(observed, make, model, lambda slopes: 0.0, "quadratic")
