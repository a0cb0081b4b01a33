"""The paper's four algorithms, Section 5 and the row-action methods, in plain NumPy."""

import numpy as np


def subgradients(data, x):
    sides = np.where(x - data.upper >= data.lower - x, 1.0, -1.0)
    return np.concatenate([np.diag(sides), 2 * data.U @ x + data.v, data.A])


def start(data):
    low, high, n = data.lower.min(), data.upper.max(), len(data.lower)
    return np.full(n, (low + high) / 2), np.sqrt(n) * (high - low)


def bound(data, center, radius):
    reach = np.linalg.norm(center) + radius
    curved = 2 * np.linalg.norm(data.U, 2, axis=(1, 2)) * reach + np.linalg.norm(data.v, axis=1)
    return max(1, curved.max(), np.linalg.norm(data.A, axis=1).max())


def cyclic(data, x, k, relaxation, order):
    for i in order:
        value, gradient = data.values(x)[i], subgradients(data, x)[i]
        x = x - relaxation(k) * max(value, 0) / (gradient @ gradient) * gradient
    return x


def simultaneous(data, x, k, relaxation, weights):
    move = np.zeros_like(x)
    for weight, value, gradient in zip(weights, data.values(x), subgradients(data, x), strict=True):
        move += weight / sum(weights) * max(value, 0) / (gradient @ gradient) * gradient
    return x - relaxation(k) * move


def strategic(data, x, k, factor, bounds):
    """`bounds` is M, or a list in which to keep the norms met so far."""
    values = data.values(x)
    direction = subgradients(data, x)[values == values.max()].mean(axis=0)
    if isinstance(bounds, list):
        bounds.append(np.linalg.norm(direction))
    return x - factor(k) * max(values.max(), 0) / np.max(bounds) ** 2 * direction


def blocks(data, x, k, relaxation, lists, by_component):
    for block in map(list, lists):
        values, gradients = data.values(x)[block], subgradients(data, x)[block]
        move = np.maximum(values, 0) / np.square(gradients).sum(1) @ gradients
        divisor = np.maximum((gradients != 0).sum(0), 1) if by_component else len(block)
        x = x - relaxation(k) * move / divisor
    return x


def strings(data, x, k, relaxation, lists, weights):
    return np.average([cyclic(data, x, k, relaxation, each) for each in lists], 0, weights)


def superiorized(data, x, k, objective, gradient, size, decay, step, *settings):
    move = size * decay**k * gradient(x) / np.linalg.norm(gradient(x))
    while objective(x - move) > objective(x):
        move = move / 2
    return step(data, x - move, k, *settings)


def art3(A, lower, upper, x, passes):
    path, listed = [x], []
    for _ in range(passes):
        visited, listed = listed or range(len(A)), []
        for i in visited:
            level, half = A[i] @ x, (upper[i] - lower[i]) / 2
            side = np.clip(level, lower[i], upper[i])
            if level != side:
                aim = 2 * side - level if abs(level - side) <= half else lower[i] + half
                x = x + (aim - level) / (A[i] @ A[i]) * A[i]
                listed.append(i)
        path.append(x)
    return np.array(path)


def iterates(step, data, steps, *settings):
    path = [start(data)[0]]
    for k in range(steps):
        path.append(step(data, path[-1], k, *settings))
    return np.array(path)
