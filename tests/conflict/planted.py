"""Problems of one shape, in which a few chosen values form the only irreducible conflict.

Each value's set lies in a half-space u·(x − c) ≤ −depth, and holds all of that near c. The members'
normals are the corners of a simplex, with a positive depth. The others' depths are negative.
"""

import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp

SIZE, RADIUS, DEPTH, HARMLESS = 6, 30.0, 0.5, -8.0
# The values: 6 bounds, 12 half-spaces, 3 slabs, 2 balls, 2 quadratics, an ℓ₁ norm, 2 ℓ∞ norms,
# and 2 matrix inequalities.
COUNTS = (SIZE, 12, 3, 1, 1, 2, 1, 2, 2)
COUNT = sum(COUNTS)


def l1(x, Q, center):
    return jnp.abs(Q @ (x - center)).sum() - RADIUS * SIZE**0.5


def l_inf(x, Qs, shifts):
    return jnp.abs(Qs @ x - shifts).max(1) - RADIUS


def largest_eigenvalues(x, slopes, constants):
    return jnp.linalg.eigvalsh(slopes @ x + constants)[:, -1]


def rotation(source, target):
    """A reflection that takes one unit vector to the other."""
    way = source - target
    return np.eye(SIZE) - 2 * np.outer(way, way) / max(way @ way, 1e-300)


def planted(seed, count, dtype):
    """The problem, and its `count` members. At most one is a bound."""
    generator = np.random.default_rng(seed)
    unit = lambda a: a / np.linalg.norm(a, axis=-1, keepdims=True)
    center, normals = generator.normal(size=SIZE), unit(generator.normal(size=(COUNT, SIZE)))
    normals[:SIZE] = np.diag(generator.choice([-1, 1], SIZE))
    # Dependent harmless rows.
    normals[SIZE + 1], normals[SIZE + 3] = normals[SIZE], -normals[SIZE + 2]
    pool = np.r_[generator.integers(SIZE), SIZE + 4 * np.arange(3), SIZE + 12 : COUNT]
    members = np.sort(generator.choice(pool, count, replace=False))
    basis = np.linalg.qr(generator.normal(size=(SIZE, count)))[0]
    corners = unit((np.eye(count) - 1 / count) @ basis.T)
    normals[members] = corners @ rotation(corners[0], normals[members[0]])
    # Normals that are opposite only to rounding would meet far away.
    normals[np.abs(normals) < 1e-12] = 0
    depths = np.where(np.isin(np.arange(COUNT), members), DEPTH, HARMLESS)
    us, bs, middles = (
        np.split(each, np.cumsum(COUNTS)[:-1])
        for each in (
            normals,
            normals @ center - depths,
            center - (depths + RADIUS)[:, None] * normals,
        )
    )

    signs, scales = np.diag(us[0]), 10 ** generator.uniform(-2, 2, 12)
    far = np.where(generator.random(SIZE) < 0.5, np.inf, 20)
    Qs = np.stack([rotation(u, np.eye(SIZE)[0]) for u in us[7]])
    across = 0.5 * unit(generator.normal(size=(2, SIZE)))
    slopes = np.stack([[us[8], across], [across, 0 * across]]).transpose(2, 0, 1, 3)
    off = -across @ center
    constants = np.array([[-bs[8], off], [off, np.full(2, -RADIUS)]]).transpose(2, 0, 1)
    data = [
        (np.where(signs > 0, -far, -bs[0]), np.where(signs > 0, bs[0], far)),
        (scales[:, None] * us[1], scales * bs[1]),
        (-us[2], -bs[2], 40 - bs[2]),
        (middles[3][0], RADIUS),
        (middles[4][0], RADIUS),
        (np.stack(2 * [np.eye(SIZE)]), -2 * middles[5], (middles[5] ** 2).sum(1) - RADIUS**2),
        (rotation(us[6][0], np.full(SIZE, SIZE**-0.5)), middles[6][0]),
        (Qs, np.einsum("kij,kj->ki", Qs, middles[7])),
        (slopes, constants),
    ]
    kinds = [cfp.Box, cfp.Halfspaces, cfp.Slabs, cfp.Ball, cfp.Ball, cfp.Quadratics]
    kinds += [lambda *a, fn=fn: cfp.Function(fn, *a) for fn in (l1, l_inf, largest_eigenvalues)]
    pairs = zip(kinds, data, strict=True)
    return cfp.Problem(
        *(kind(*(np.asarray(a, dtype) for a in own)) for kind, own in pairs)
    ), members
