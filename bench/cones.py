"""Programs on exponential cones or in complex variables, beside Clarabel; and a large image."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

import jaxcfp as cfp
from bench.harness import peak_gigabytes, seconds, table, times, warmed
from bench.truth import TIGHT

ACCURACY, REPEATS = 1e-6, 5


class Program(NamedTuple):
    """`ours` solves it from the `data`, which is traced."""

    data: Any
    ours: Callable[[Any], cfp.Optimum]
    twin: cp.Problem


def _complex(generator: np.random.Generator, *shape: int) -> np.ndarray:
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)


def geometric(generator: np.random.Generator, size: int = 50, count: int = 100) -> Program:
    """In the logarithms of its variables. Each posynomial has five terms."""
    A = generator.normal(size=(count + 1, 5, size))
    b = np.log(generator.dirichlet(np.ones(5), count + 1)) - generator.uniform(
        0.1, 1, (count + 1, 1)
    )

    def ours(data: Any) -> cfp.Optimum:
        A, b = data
        problem = cfp.Problem(lambda y: jax.nn.logsumexp(A[1:] @ y + b[1:], axis=1))
        return cfp.minimize(lambda y: jax.nn.logsumexp(A[0] @ y + b[0]), problem, jnp.zeros(size))

    y = cp.Variable(size)
    terms = cp.reshape(A.reshape(-1, size) @ y + b.ravel(), (count + 1, 5), order="C")
    twin = cp.Problem(
        cp.Minimize(cp.log_sum_exp(terms[0])), [cp.log_sum_exp(terms[1:], axis=1) <= 0]
    )
    return Program((A, b), ours, twin)


def kelly(generator: np.random.Generator, bets: int = 20, outcomes: int = 100) -> Program:
    """Busseti, Ryu and Boyd (2016): wealth falls to 70% with a probability of at most 0.1."""
    odds, risk = generator.dirichlet(np.ones(outcomes)), np.log(0.1) / np.log(0.7)
    returns = generator.uniform(0.7, 1.3, (outcomes, bets))
    returns.flat[generator.choice(returns.size, 60, replace=False)] = np.repeat([0.2, 2], 30)
    returns[:, -1] = 1

    def ours(data: Any) -> cfp.Optimum:
        odds, returns = data
        drawdown = lambda b: jax.nn.logsumexp(jnp.log(odds) - risk * jnp.log(returns @ b))
        problem = cfp.Problem(cfp.Box(0, jnp.inf), cfp.Hyperplanes(np.ones(bets), 1), drawdown)
        return cfp.minimize(lambda b: -odds @ jnp.log(returns @ b), problem)

    b = cp.Variable(bets, nonneg=True)
    limits = [b.sum() == 1, cp.log_sum_exp(np.log(odds) - risk * cp.log(returns @ b)) <= 0]
    return Program(
        (odds, returns), ours, cp.Problem(cp.Minimize(-odds @ cp.log(returns @ b)), limits)
    )


def fir_filter(generator: np.random.Generator, taps: int = 32) -> Program:
    """Complex taps with the least peak error, for a passband on one side of zero."""
    frequencies = np.linspace(-np.pi, np.pi, 15 * taps, endpoint=False)
    offsets = np.abs(frequencies - generator.uniform(0.5, 1))
    frequencies, passes = (
        a[(offsets < 0.5) | (offsets > 0.8)] for a in (frequencies, offsets < 0.5)
    )
    F, wanted = (
        np.exp(-1j * np.outer(frequencies, range(taps))),
        passes * np.exp(-10j * frequencies),
    )

    def ours(data: Any) -> cfp.Optimum:
        error = lambda h: jnp.abs(data[0] @ h - data[1]).max()
        return cfp.minimize(error, cfp.Problem(), jnp.zeros(taps, complex))

    h = cp.Variable(taps, complex=True)
    return Program((F, wanted), ours, cp.Problem(cp.Minimize(cp.max(cp.abs(F @ h - wanted)))))


def beamformer(generator: np.random.Generator, antennas: int = 36) -> Program:
    """The lowest side lobes of a random planar array, with unit gain ahead and bounded weights."""
    places, angles = generator.uniform(0, 5, (antennas, 2)), np.radians(np.r_[0, 10:351])
    steering = np.exp(2j * np.pi * np.c_[np.cos(angles), np.sin(angles)] @ places.T)

    def ours(S: Any) -> cfp.Optimum:
        gain = cfp.Problem(cfp.Equal(lambda w: S[0] @ w - 1), cfp.Ball(0, 1))
        return cfp.minimize(lambda w: jnp.abs(S[1:] @ w).max(), gain, jnp.zeros(antennas, complex))

    w = cp.Variable(antennas, complex=True)
    lobes, limits = cp.max(cp.abs(steering[1:] @ w)), [steering[0] @ w == 1, cp.norm(w) <= 1]
    return Program(steering, ours, cp.Problem(cp.Minimize(lobes), limits))


def density_matrix(generator: np.random.Generator, order: int = 8, count: int = 100) -> Program:
    """Three qubits in a state of rank two, by least squares from noisy projective measurements."""
    factor, probes = _complex(generator, order, 2), _complex(generator, count, order)
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    seen = np.square(np.abs(probes.conj() @ factor)).sum(1) / np.square(np.abs(factor)).sum()
    seen += 0.01 * generator.normal(size=count)

    def ours(data: Any) -> cfp.Optimum:
        probes, seen = data
        miss = lambda R: jnp.linalg.norm(((probes.conj() @ R) * probes).sum(1).real - seen)
        is_state = cfp.Equal(lambda R: (R - R.conj().T, jnp.trace(R) - 1))
        states = cfp.Problem(is_state, lambda R: -jnp.linalg.eigvalsh(R)[0])
        return cfp.minimize(miss, states, jnp.zeros((order, order), complex))

    R = cp.Variable((order, order), hermitian=True)
    miss = cp.norm(cp.real(cp.sum(cp.multiply(probes.conj() @ R, probes), axis=1)) - seen)
    twin = cp.Problem(cp.Minimize(miss), [R >> 0, cp.real(cp.trace(R)) == 1])
    return Program((probes, seen), ours, twin)


def divergence(generator: np.random.Generator, size: int = 200, count: int = 20) -> Program:
    """The two nearest distributions, in relative entropy, that each have some moments."""
    A, (p, q) = generator.normal(size=(count, size)), generator.dirichlet(np.full(size, 0.05), 2)
    A[0] = 1

    def ours(data: Any) -> cfp.Optimum:
        moments = cfp.Problem(cfp.Equal(lambda v: v @ data[0].T - data[1]))
        return cfp.minimize(lambda v: special.rel_entr(*v).sum(), moments, jnp.ones((2, size)))

    v, moments = cp.Variable((2, size)), np.stack([A @ p, A @ q])
    twin = cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(v[0], v[1]))), [v @ A.T == moments])
    return Program((A, moments), ours, twin)


def regression(generator: np.random.Generator, size: int = 30, count: int = 200) -> Program:
    """In the 3-norm, with positive coefficients."""
    A, b = generator.normal(size=(count, size)), generator.normal(size=count)

    def ours(data: Any) -> cfp.Optimum:
        positive = cfp.Problem(cfp.Box(0, np.full(size, np.inf)))
        return cfp.minimize(lambda x: jnp.linalg.norm(data[0] @ x - data[1], 3), positive)

    x = cp.Variable(size, nonneg=True)
    return Program((A, b), ours, cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, 3))))


PROGRAMS = {
    "geometric program": geometric,
    "Kelly betting with a risk limit": kelly,
    "complex FIR filter": fir_filter,
    "beamformer": beamformer,
    "density matrix": density_matrix,
    "relative entropy": divergence,
    "3-norm regression": regression,
}


def clarabel(twin: cp.Problem, **settings: Any) -> float:
    """Its own time, without CVXPY's."""
    with warnings.catch_warnings(action="ignore"):
        twin.solve("CLARABEL", max_threads=1, warm_start=False, **settings)
    return twin.solver_stats.solve_time


def against_clarabel() -> None:
    def rows() -> Iterator[list[Any]]:
        for name, draw in PROGRAMS.items():
            if not re.search(os.environ.get("BENCH_ONLY", "").replace(",", "|"), name):
                continue
            data, solve, twin = draw(np.random.default_rng(int(os.environ.get("SEED", 0))))
            data, call = jax.device_put(data), jax.jit(solve)
            ours = warmed(lambda call=call, data=data: call(data))
            rounds = [(seconds(ours)[0], clarabel(twin)) for _ in range(REPEATS)]
            (mine, theirs), best, steps = np.min(rounds, 0), ours(), twin.solver_stats.num_iters
            clarabel(twin, **TIGHT)
            least = twin.solution.opt_val
            error = float(abs(best.value - least)) / max(abs(least), 1)
            solved = best.status == cfp.Status.FEASIBLE and error <= ACCURACY
            ratio = times(theirs / mine) if solved else "failed"
            yield [name, 1e3 * mine, int(best.steps), 1e3 * theirs, steps, ratio, f"{error:.0e}"]

    header = ["program", "jaxcfp, ms", "steps", "Clarabel, ms", "steps", "speed", "value's error"]
    table("Exponential and power cones, and complex variables:", header, rows())


def phantom(side: int) -> np.ndarray:
    """Ellipses, each with a brightness and a phase of its own."""
    rows, columns = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    ellipses = [
        (0, 0, 0.9, 0.7, 0.6),
        (-0.3, 0.2, 0.3, 0.2, 0.5j),
        (0.3, -0.2, 0.2, 0.3, 0.4 - 0.3j),
    ]
    inside = lambda y, x, a, b: np.hypot((rows - y) / a, (columns - x) / b) < 1
    return sum(level * inside(*place) for *place, level in ellipses)


def total_variation(image: Any) -> Any:
    steps = jnp.stack([jnp.roll(image, 1, axis) - image for axis in (0, 1)], axis=-1)
    return jnp.linalg.norm(steps, axis=-1).sum()


def from_a_third(image: np.ndarray) -> cfp.Problem:
    """The images with a random third of its Fourier coefficients, and no more variation."""
    chosen = np.random.default_rng(0).permutation(image.size - 1)[: image.size // 3 - 1] + 1
    chosen = np.sort(np.append(chosen, 0))
    sampled = lambda z: jnp.fft.fft2(z, norm="ortho").ravel()[chosen]
    seen, limit = sampled(image), total_variation(image)
    return cfp.Problem(
        cfp.Equal(lambda z: sampled(z) - seen), lambda z: total_variation(z) / limit - 1
    )


def fourier_image() -> None:
    def rows() -> Iterator[list[Any]]:
        for side in (64, 128, 256):
            image = phantom(side)
            problem = from_a_third(image)
            call = jax.jit(lambda z, problem=problem: cfp.solve(problem, z, tol=1e-4))
            compiled = call.lower(0 * image).compile()
            taken, found = seconds(lambda c=compiled, z=0 * image: c(z))
            memory = compiled.memory_analysis().temp_size_in_bytes / image.size
            error = float(np.linalg.norm(found.x - image) / np.linalg.norm(image))
            status = cfp.Status(int(found.status)).name
            yield [side, status, int(found.steps), taken, f"{error:.0e}", memory, peak_gigabytes()]

    header = ["side", "status", "steps", "seconds", "error", "bytes per pixel", "process, GB"]
    table("A complex image from a third of its Fourier coefficients:", header, rows())
