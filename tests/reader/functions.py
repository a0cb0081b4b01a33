"""Random functions of four variables, from every primitive that has a rule and some that have none.

Each piece maps four numbers to four, and draws its own odd parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from jaxcfp import kinks

SIZE, INF = 4, np.inf
of = lambda *options: st.sampled_from(options)
numbers = of(-2.0, -0.5, 0.0, 0.3, 1.0, 3.0)
vectors = st.one_of(
    st.lists(each, min_size=SIZE, max_size=SIZE).map(np.array)
    for each in (numbers, of(0.0, 0.5, 2.0), of(-0.5, -2.0))
)
matrices = st.tuples(vectors, vectors, vectors, vectors).map(np.array)
masks = st.lists(st.booleans(), min_size=SIZE, max_size=SIZE).map(np.array)
indices = st.lists(st.integers(-2, 5), min_size=SIZE, max_size=SIZE).map(np.array)
flags, counts, axes = st.booleans(), st.integers(1, SIZE), of(0, 1)
square = lambda v: v.reshape(2, 2)
filled = lambda a: jnp.resize(a, SIZE)


def piece(fn, *parameters):
    bind = lambda *drawn: Piece(fn, drawn)
    return st.builds(bind, *parameters) if parameters else st.just(bind())


class Piece:
    def __init__(self, fn, parameters):
        self.fn, self.parameters = fn, parameters

    def __call__(self, *inputs):
        return filled(self.fn(*inputs, *self.parameters))

    def __repr__(self):
        where = getattr(getattr(self.fn, "__code__", None), "co_firstlineno", "")
        return f"{getattr(self.fn, '__name__', self.fn)}:{where}{self.parameters}"


def scanned(v, decay, reverse, step):
    return lax.scan(lambda s, u: (step(decay * s + u), s), 0.5, v, reverse=reverse)[1]


def looped(v, turns):
    return lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, c[1][::-1] - v), (0, v))[1]


def ends(numbers, start, stop, backwards, reduce):
    chosen = (numbers[::-1] if backwards else numbers)[start:stop]
    return reduce(chosen if chosen.size else numbers)


def spectrum(v, kind):
    A = square(v)
    return {
        "symmetric": lambda: jnp.linalg.eigvalsh(A),
        "lower": lambda: jnp.linalg.eigvalsh(A, symmetrize_input=False),
        "upper": lambda: jnp.linalg.eigvalsh(A, "U", symmetrize_input=False),
        "sizes": lambda: jnp.abs(jnp.linalg.eigvalsh(A)),
        "Hermitian": lambda: jnp.linalg.eigvalsh(A + 1j * A.T),
        "singular": lambda: jnp.linalg.svdvals(jnp.stack([v[:3], v[1:]])),
        "negated": lambda: -jnp.linalg.svd(A)[1],
        "sorted": lambda: jnp.sort(v),
        "falling": lambda: jnp.sort(v, descending=True),
        "top": lambda: lax.top_k(v, 3)[0],
    }[kind]()


def parabolas(v, knee, inner, slope, outer, jump):
    beyond = jnp.abs(v) - knee
    far = inner * knee**2 + jump + slope * beyond + outer * beyond**2
    return jnp.where(jnp.abs(v) < knee, inner * v**2, far)


def definite(v):
    return square(v) + square(v).T + 3 * np.eye(2)


def hermitian(v, skew):
    return jnp.array([[v[0] + 3, v[1] + 1j * v[2]], [v[1] + skew * 1j * v[2], v[3] + 3]])


def weighted_gram(v, c):
    """It is semidefinite where v is not negative, unless c spoils that."""
    columns = np.array([[1, 0, 1, 2], [0, 1, 1, -1.0]])
    return (columns * v) @ columns.T + c


def perspective(v, fn, c, d, rows):
    u, t = (square(v)[:, :1] - 1, square(v)[:, 1]) if rows else (v[:3] - 1, v[3])
    return (c * t) * fn(u / (d * t)[..., None])


# Each takes vectors along the last axis.
OF_VECTORS = of(
    lambda u: jnp.exp(u / 4).sum(-1) + 2,
    lambda u: jnp.log1p(u + 1).sum(-1),
    lambda u: jax.nn.logsumexp(u, axis=-1),
    lambda u: jax.nn.softplus(u - 1).max(-1),
    lambda u: (u**2 + jnp.abs(u - 1)).sum(-1),
    lambda u: ((u + 2) ** 1.5).sum(-1),
    lambda u: (u**4).sum(-1),
    lambda u: (jnp.sqrt(u + 2) - (u + 2) ** -0.5).sum(-1),
    lambda u: special.entr(u + 2).sum(-1),
    lambda u: optax.huber_loss(u).sum(-1),
    lambda u: jnp.cosh(jnp.abs(u) / 9).sum(-1),
    lambda u: jnp.linalg.norm(u + 1, 3, axis=-1),
    lambda u: jnp.sort(jnp.concatenate([u, 1 - u, u * 0], -1))[..., -2:].sum(-1),
    lambda u: jnp.exp(jnp.flip(u) / 4).sum(-1),
    lambda u: jnp.exp(u / 4).sum() + 0 * u[..., 0],
    lambda u: jnp.linalg.slogdet(u.sum() * np.ones((2, 2)) + np.diag([2, 3]))[1],
    lambda u: jnp.tanh(u).sum(-1),
)
OF_SPECTRA = of(
    lambda s: special.entr(s).sum(),
    lambda s: s @ jnp.log(s),
    lambda s: jnp.sqrt(2 * s - s.mean()).sum(),
    lambda s: (1 / s).sum(),
    lambda s: jnp.abs(s - 3).sum() + s @ s,
    lambda s: jax.nn.relu(4 - s).mean(),
    lambda s: (1 - 2 * s).max(),
    jax.nn.logsumexp,
    lambda s: jnp.exp(s * np.array([1, -0.3])).sum(),
    lambda s: jnp.exp(s[::-1] - s).sum(),
    lambda s: jnp.exp(jnp.abs(s - 3)).sum(),
)
OF_INVERSES = of(
    lambda X, w: jnp.trace(jnp.linalg.inv(X)),
    lambda X, w: w @ jnp.linalg.solve(X, w),
    lambda X, w: w @ jnp.linalg.inv(X) @ w,
    lambda X, w: w[::-1] @ jnp.linalg.solve(X, w),
    lambda X, w: jnp.diag(jnp.linalg.inv(X)),
    lambda X, w: jnp.linalg.inv(X)[0],
    lambda X, w: jnp.trace(jnp.linalg.solve(X, np.array([[1, 2], [2, 1.0]]))),
)
EXPONENTS = of(-2, -1, -0.5, 0.25, 1 / 3, 0.5, 1, 1.5, 2, 3)
SHARES = of(
    *map(np.array, ([0.1, 0.2, 0.3, 0.4], [0, 0.5, 0.2, 0], [0.5] * 4, [1, -0.2, 0.1, 0.1]))
)
KINDS = of("symmetric", "lower", "upper", "sizes", "Hermitian") | of(
    "singular", "negated", "sorted", "falling", "top"
)
REDUCTIONS = of(jnp.sum, jnp.max, jnp.min, jnp.mean)
MODES = of("fill", "clip", "promise_in_bounds")
TYPES = of(jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64, jnp.int32, jnp.complex128)

LINEAR = [
    piece(jnp.negative),
    piece(jnp.flip),
    piece(jnp.copy),
    piece(jnp.add, numbers | vectors),
    piece(jnp.multiply, numbers | vectors),
    piece(lambda v, c: c - v, numbers | vectors),
    piece(jnp.divide, of(-2.0, 0.5, np.array([1, -1, 2, 4.0]))),
    piece(lambda v, n: v * (jnp.int8(n) * jnp.int8(2)) / 100, of(3, 100, -100)),
    piece(lambda v, A: A @ v, matrices),
    piece(lambda v, c: jnp.einsum("ij,kj->ik", square(v), square(c)), vectors),
    piece(lambda v, c, mode: jnp.convolve(v, c[:3], mode), vectors, of("same", "valid", "full")),
    piece(lambda v, order: lax.reshape(square(v), (SIZE,), order), of((0, 1), (1, 0))),
    piece(lambda v: square(v).T),
    piece(lambda v, start, step: v[start::step], st.integers(0, 3), of(1, 2, -1)),
    piece(lambda v, reverse: lax.cumsum(v, reverse=reverse), flags),
    piece(lambda v, axis, keep: square(v).sum(axis, keepdims=keep), axes, flags),
    piece(lambda v, c, gap: lax.pad(v, c, [(1, -1, gap)]), numbers, of(0, 1)),
    piece(lambda v, c, axis: jnp.stack([v[:2], c[:2]], axis), vectors, axes),
    piece(lambda v, n: jnp.concatenate(jnp.split(v, [n])[::-1]), of(1, 2)),
    piece(lambda v: jnp.tile(jnp.unstack(square(v))[1], 2)),
    piece(lambda v, pad: lax.reduce_window(v, 0.0, lax.add, (2,), (1,), pad), of("SAME", "VALID")),
    piece(lambda v, i, c: v.at[i].get(mode="fill", fill_value=c), indices, of(-3.0, 0.0, 2.0)),
    piece(lambda v, i, mode: v.at[i].get(mode=mode), indices, of("clip", "promise_in_bounds")),
    piece(lambda v, i, c, mode: v.at[i[0]].set(c, mode=mode), indices, numbers, MODES),
    piece(lambda v, i, c, mode: jnp.asarray(c).at[i].add(v, mode=mode), indices, vectors, MODES),
    piece(lambda v, i: v.at[i].subtract(v), indices),
    piece(lambda v, i, c: v.at[i[:1]].multiply(c, unique_indices=True), indices, numbers),
    piece(lambda v, i: lax.dynamic_slice(v, (i[0],), (2,)), indices),
    piece(lambda v, i, c: lax.dynamic_update_slice(v, c[:2], (i[0],)), indices, vectors),
    piece(lambda v, mask, c: jnp.where(mask, v, c), masks, numbers),
    piece(lambda v, kind: v.astype(kind).real.astype(v.dtype), TYPES),
    piece(lambda v, z: (z * jnp.fft.fft(v).conj()).imag, of(1j, 2 - 1j)),
    piece(lambda v, c: jnp.linalg.solve(np.diag(c) + 5 * np.tri(SIZE), v), vectors),
    piece(scanned, numbers, flags, of(jnp.negative, jnp.negative, jnp.abs, jnp.floor)),
    piece(looped, of(0, 1, 2)),
    piece(lambda v, c: lax.cond(c.sum() > 0, jnp.flip, lambda u: u * u[0], v), vectors),
    piece(lambda v: jax.checkpoint(jnp.diff)(v)),
]
CURVED = [
    *map(piece, (jnp.abs, kinks.abs, jax.nn.relu, jnp.square, jnp.sqrt, lax.rsqrt, jnp.log)),
    *map(piece, (jnp.log1p, jax.nn.softplus, special.entr, jax.nn.log_softmax, jnp.var)),
    *map(piece, (jax.nn.logsumexp, kinks.norm, jnp.reciprocal)),
    *(piece(lambda v, fn: fn(v / 4), of(fn)) for fn in (jnp.exp, jnp.exp2, jnp.expm1, jnp.cosh)),
    piece(lambda v, fn, c: fn(v, c), of(jnp.maximum, jnp.minimum), numbers | vectors),
    piece(lambda v, mask: jnp.maximum(v, jnp.where(mask, -INF, 1.0)), masks),
    piece(lambda v, mask: v.max(where=mask | (np.arange(SIZE) == 0), initial=-INF), masks),
    piece(lambda v, fn, axis: fn(square(v), axis), of(jnp.max, jnp.min, jax.nn.logsumexp), axes),
    piece(
        lambda v, test, a, b: jnp.where(test(v, 0), a * v, b * v),
        of(jnp.greater, jnp.less_equal),
        numbers,
        numbers,
    ),
    piece(lambda v, order: jnp.linalg.norm(v, order), of(1, 2, 3, INF)),
    piece(lambda v, order: jnp.linalg.norm(square(v), order), of("nuc", "fro", 2, -2, 1)),
    piece(lambda v, w, c: jnp.sqrt(w @ v**2 + c), vectors, numbers),
    piece(lambda v, A, c: v @ (A @ A.T + c * np.eye(SIZE)) @ v, matrices, numbers),
    piece(lambda v, A, c: jnp.sqrt(v @ (A @ A.T) @ v + c), matrices, numbers),
    piece(lambda v, c, d: v * (jnp.log(c * v) + d), numbers, numbers),
    piece(lambda v: special.xlogy(v, v)),
    piece(special.rel_entr, of(0.5, 2.0)),
    piece(lambda v, delta: optax.huber_loss(v, delta=delta), of(0.3, 1.0)),
    piece(parabolas, of(0.5, 1.0), of(1.0, 0.5, -1.0), of(0.0, 2.0, 3.0), numbers, of(0, 0, 0.1)),
    piece(
        lambda v, kind, *how: ends(spectrum(v, kind), *how),
        KINDS,
        of(0, 1, -1, -2),
        of(None, 1, 2),
        flags,
        REDUCTIONS,
    ),
    piece(lambda v, axis, k: jnp.sort(square(v), axis)[:, k], axes, axes),
    piece(lambda v: jnp.linalg.slogdet(definite(v))[1]),
    piece(lambda v: jnp.log(jnp.linalg.det(definite(v)))),
    piece(lambda v: jnp.log(jnp.linalg.eigvalsh(definite(v))).sum()),
]
POWERS = [
    *(piece(jnp.power, of(p)) for p in (-3, -2, -1, 1, 2, 3, 4, 5, -2.0, -0.5, 0.3, 1.5, 3.0)),
    *(piece(lambda v, c, p: c / v**p, numbers | vectors, of(p)) for p in (1, 2, 3)),
    piece(lambda v, c, fn: fn(jnp.exp(v) - c), numbers, of(jnp.square, jnp.abs)),
]
# Those whose epigraphs are cones, and their kin. Most need signs, so they get shallow inputs.
CONIC = [
    *map(piece, (jnp.std, special.gammaln, special.log_ndtr, jnp.maximum.accumulate)),
    piece(lambda v, fn, reverse: fn(v, reverse=reverse), of(lax.cummax, lax.cummin), flags),
    piece(lambda v, fn: jnp.log(fn(v)), of(jax.nn.sigmoid, jax.nn.softmax)),
    piece(lambda v, base: base ** (v / 4), of(2.0, 0.5, -2.0, np.array([0.5, 1, 2, 3]))),
    piece(lambda v, b: jax.nn.logsumexp(v, b=b), vectors),
    piece(
        lambda v, c, fn: v * (c - fn(v)), numbers, of(lambda u: u < 0, lambda u: u > 0, jnp.sign)
    ),
    piece(lambda v, c, d: c * v * jnp.exp(d * v), numbers, of(0.3, -0.5)),
    piece(lambda v, w, k: jnp.sort(v)[k:] @ np.sort(w)[k:], vectors, of(0, 2)),
    piece(lambda v, w: (lax.top_k(v, 3)[0] * w[:3]).sum(), vectors),
    piece(lambda v, p, c: (c * v.prod()) ** p, of(0.25, 0.2, 0.5, -1), of(1.0, 2.0, -1.0)),
    piece(lambda v, axis: jnp.cbrt(square(v).prod(axis)), axes),
    piece(lambda v, w: (v**w).prod(), SHARES),
    piece(lambda v, w, c: jnp.exp(w @ jnp.log(v) + c), SHARES, numbers),
    piece(lambda v, axis: jnp.exp(jnp.log(square(v)).mean(axis)), axes),
    piece(lambda v, p, q: v[0] ** p * v[1] ** q, EXPONENTS, EXPONENTS),
    piece(lambda v, p, q: v**p * v**q, EXPONENTS, EXPONENTS),
    piece(lambda v, p, q: jnp.sqrt(v[0] * v[0]) ** p * v[1] ** q, EXPONENTS, EXPONENTS),
    piece(
        lambda v, A, c, p: (v @ (A @ A.T) @ v - c) ** p / v[0] ** 0.5, matrices, numbers, of(1, 2)
    ),
    piece(lambda v, w: special.xlogy(w * v, v), vectors),
    piece(lambda v, p, q, r: v[:2] ** p / (v[2] ** q * v[3] ** r), of(2, 3, 2.5), *[EXPONENTS] * 2),
    piece(lambda v, p, w, c: (w @ v**p + c) ** (1 / p), EXPONENTS, vectors, of(0.0, 1.0)),
    piece(lambda v, p, k: (jnp.abs(v) ** p).sum() ** (k / p), EXPONENTS, of(1, 2, 0.5)),
    piece(lambda v, c: c / (1 / v).mean(), numbers),
    piece(lambda v, A, p: v @ (A @ A.T) @ v / v[0] ** p, matrices, EXPONENTS),
    *[piece(perspective, OF_VECTORS, of(1.0, -2.0), of(1.0, 0.5, -1.0), flags)] * 5,
    *[piece(lambda v, fn: fn(jnp.linalg.eigvalsh(definite(v))), OF_SPECTRA)] * 2,
    piece(lambda v, fn: fn(jnp.linalg.eigvalsh(weighted_gram(v, 0))), OF_SPECTRA),
    piece(lambda v, fn, c: fn(jnp.linalg.eigvalsh(hermitian(v, c))), OF_SPECTRA, of(-1, 0.5)),
    piece(lambda v, c: jnp.linalg.slogdet(hermitian(v, c))[1], of(-1)),
    piece(lambda v, order: jnp.linalg.norm(hermitian(v, 0.5), order), of("nuc", "fro", 2, 1)),
    *[
        piece(
            lambda v, fn, c, varies: fn(
                weighted_gram(v, c), v[:2] - 1 if varies else np.arange(2.0)
            ),
            OF_INVERSES,
            of(0, np.eye(2), -np.eye(2), np.tri(2)),
            flags,
        )
    ]
    * 3,
    piece(
        lambda v, c: jnp.log(jnp.diag(jnp.linalg.cholesky(definite(v) + c))).sum(), of(0, np.tri(2))
    ),
    piece(
        lambda v, z, fn: fn(z * v[:2] + 1j * v[2:]),
        of(1j, 2 - 1j),
        of(jnp.abs, jnp.linalg.norm, jnp.var),
    ),
    piece(lambda v, z: (z * jnp.vdot(v + 1j, jnp.fft.fft(v))).real, of(1, 1j)),
]
CONIC_PAIRS = [
    *map(piece, (special.rel_entr, special.kl_div)),
    piece(lambda p, q, c: c * p * jnp.log(c * p / q), of(1.0, 2.0, -1.0)),
    piece(lambda p, q, c: p * (jnp.log(q) - jnp.log(p) + c), numbers),
    piece(lambda p, q: special.xlogy(p, p / q)),
    piece(lambda p, q, fn: fn(p, p) - fn(p, q), of(special.xlogy, lambda a, b: a * jnp.log(b))),
    piece(lambda p, q, c: special.xlogy(c, p + q), vectors),
    piece(lambda p, q: optax.losses.kl_divergence(jnp.log(q), p) + jnp.exp(jnp.log(q))),
    piece(lambda u, v, p: (u * v) ** p, EXPONENTS),
    piece(lambda u, v, c, test: (u - v) * (c - test(v, u)), numbers, of(jnp.less, jnp.greater)),
    piece(lambda u, t, p, q: jnp.abs(u) ** p / t**q, EXPONENTS, EXPONENTS),
    piece(
        lambda u, t, fn: t[:, None] * fn(jnp.stack([u, 1 - u], 1) / t[:, None]),
        of(jnp.exp, jnp.sum),
    ),
    piece(lambda u, t, fn: t * fn(u / t), of(jnp.log1p, jnp.square, jax.nn.softplus, jnp.cumsum)),
]
UNRULY = [
    *map(piece, (jnp.tanh, jnp.floor, jnp.sign, jnp.cumprod, jnp.median, lax.cumlogsumexp)),
    piece(jnp.fmod, of(1.0, 3.0)),
    piece(lambda v, i: v.at[i[0]].apply(jnp.sin), indices),
    piece(lambda v, i: v.at[i].min(0.0), indices),
    piece(lambda v, fn: fn(1j * v).real, of(jnp.exp, jnp.square, jnp.cosh)),
    piece(lambda v: lax.reduce_precision(v, 5, 4)),
    piece(lambda v: v[jnp.argmin(v)] * v),
]
PAIRS = [
    *map(piece, (jnp.add, jnp.add, jnp.add, jnp.subtract, jnp.multiply, jnp.dot, jnp.divide)),
    *map(piece, (jnp.maximum, jnp.minimum, jnp.hypot, jnp.logaddexp, special.xlogy)),
    piece(lambda u, v, mask: jnp.where(mask, u, v), masks),
    piece(lambda u, v, i: u.at[i[0]].set(v[0]), indices),
    piece(lambda u, v: jnp.where(u > v, u, v)),
    piece(lambda u, v: jax.grad(lambda w: w @ u + w @ v)(np.ones(SIZE))),
]
# Each is convex, and rises on the values of any of them.
NESTING = [
    jax.nn.relu,
    jnp.linalg.norm,
    lambda v: jnp.abs(v).max(),
    lambda v: lax.top_k(jnp.abs(v), 2)[0].sum(),
    lambda v: jnp.abs(v) ** 2 / 9,
]


def evaluated(tree, x):
    return x if tree is None else tree[0](*(evaluated(each, x) for each in tree[1:]))


def trees(generator, depth=4):
    """A piece and the trees of its inputs, or None for x."""
    if depth < 4 and generator.integers(depth + 1) == 0:
        return st.none()
    family = one_of(generator, [*[LINEAR] * 10, *[CURVED] * 7, *[POWERS] * 3, *[PAIRS] * 4, UNRULY])
    inputs = [trees(generator, depth - 1) for _ in range(1 + (family is PAIRS))]
    return st.tuples(one_of(generator, family), *inputs)


def conic_trees(generator):
    """A conic piece of x or of simple functions of it, perhaps inside another piece."""
    family = one_of(generator, [CONIC, CONIC, CONIC, CONIC_PAIRS])
    flipped = st.tuples(piece(jnp.flip), st.none())
    simple = lambda default: trees(generator, 1) if generator.integers(2) else default
    inputs = [simple(st.none()), simple(flipped)][: 1 + (family is CONIC_PAIRS)]
    tree = st.tuples(one_of(generator, family), *inputs)
    outer = one_of(generator, [None, None, LINEAR, CURVED, POWERS, CONIC])
    return st.tuples(one_of(generator, outer), tree) if outer else tree


def one_of(generator, options):
    return options[generator.integers(len(options))]


ENDINGS = [jnp.sum, jnp.max, jnp.positive, jnp.negative, lambda v: square(v).sum(1)]
BOXES = [None, (0, INF), (0.5, 3), (-INF, 0), (-1, 2), ([0, 0, -INF, 1], [2, INF, 0, 1])]


def random_case(generator, is_conic=False):
    """A tree, an ending and a box.

    Hypothesis draws only the parameters. It breeds each example from the last, so with the pieces
    in its hands one that cannot be read would take over a short run.
    """
    drawn = []
    twice = settings(max_examples=2, derandomize=False, suppress_health_check=list(HealthCheck))
    draw = given(tree=(conic_trees if is_conic else trees)(generator))(
        lambda tree: drawn.append(tree)
    )
    seed(int(generator.integers(2**32)))(twice(draw))()
    # The first is the simplest, whatever the seed.
    return (
        drawn[-1],
        one_of(generator, ENDINGS),
        one_of(generator, BOXES + BOXES[1:3] * 2 * is_conic),
    )
