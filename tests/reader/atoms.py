"""The table in docs/atoms.md, as functions of JAX and of CVXPY."""

import re
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy import special
from scipy.optimize import minimize

import jaxcfp as cfp
from bench.truth import TIGHT
from tests.support import ROOT

DATA = {
    "w": np.array([0.5, 2, 1, 3]),
    "a": np.array([1, 2, 2, 3]) / 8,
    "P": np.eye(4) + 0.4,
    "np": np,
}
# The solution is sought near these.
NEAR = {
    "x": np.array([1.3, 0.2, 2.1, 0.6]),
    "y": np.array([0.4, 0.9, 1.5, 2.5]),
    "s": np.array(0.8),
    "t": np.array(1.1),
    "M": np.array([[1.3, -0.7, 2.1], [0.4, -1.6, 0.9]]),
    "X": np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.5]]),
    "z": np.array([1 + 2j, 0.1 - 0.1j, -1j]),
    "H": np.array([[2, 0.5 - 0.4j], [0.5 + 0.4j, 1]]),
}
_JAX = {"jax": jax, "jnp": jnp, "lax": lax, "optax": optax, "special": special}
WEIGHT = 0.3


def _hermitian(name, value):
    return (value + value.conj().T) / 2 if name in "XH" else value


class Row(NamedTuple):
    twin: str
    spellings: list[str]
    needs: str

    @property
    def near(self):
        names = set(re.findall(r"(?<![\w.])\w\b", self.twin))
        return {name: point for name, point in NEAR.items() if name in names}

    def _in_cvxpy(self):
        kinds = {"X": {"symmetric": True}, "H": {"hermitian": True}, "z": {"complex": True}}
        kinds |= {name: {"nonneg": True} for name in "xt" if f"{name} ≥ 0" in self.needs}
        own = {k: cp.Variable(point.shape, **kinds.get(k, {})) for k, point in self.near.items()}
        return own, cp.sum(eval(self.twin, vars(cp) | DATA | own))

    @property
    def sign(self):
        return 1 if self._in_cvxpy()[1].is_convex() else -1

    def function(self, spelling=0):
        """Convex, of a dictionary like `near`."""
        code, sign = self.spellings[spelling], self.sign
        own = lambda v: {name: _hermitian(name, value) for name, value in v.items()}
        return lambda v: sign * eval(code, vars(jnp.linalg) | _JAX | DATA | own(v)).sum()

    def least(self):
        """Of WEIGHT times the atom, plus half the squared distance to `near`."""
        if "loggamma" in self.twin or "normcdf" in self.twin:  # CVXPY only approximates them.
            x = self.near["x"]
            total = lambda v: WEIGHT * self.function()({"x": v}) + (v - x) @ (v - x) / 2
            return minimize(total, x, jac=jax.grad(total), tol=1e-12).fun
        own, atom = self._in_cvxpy()
        distance = sum(cp.sum_squares(own[name] - point) for name, point in self.near.items())
        problem = cp.Problem(cp.Minimize(WEIGHT * self.sign * atom + distance / 2))
        with warnings.catch_warnings(action="ignore"):
            return problem.solve("CLARABEL", **TIGHT)


def domain_of(rows):
    """What the rows need, for a list with the variables of each."""
    bound = lambda row, name: 0.0 if f"{name} ≥ 0" in row.needs else -np.inf
    lower = [{k: np.full(a.size, bound(row, k)) for k, a in row.near.items()} for row in rows]
    lower, least = np.concatenate(jax.tree.leaves(lower)), lambda X: -jnp.linalg.eigvalsh(X)[0]
    cones = [lambda v, i=i: least(v[i]["X"]) for i, row in enumerate(rows) if "⪰" in row.needs]
    return cones + [cfp.Box(lower, np.inf)] * bool((lower == 0).any())


def _rows():
    table = (ROOT / "docs/atoms.md").read_text().partition("## Left out")[0]
    cells = (line.split("|")[1:4] for line in table.splitlines() if line.startswith("| `"))
    quoted = lambda cell: re.findall("`([^`]+)`", cell)
    return [Row(quoted(twin)[0], quoted(own), needs.strip()) for twin, own, needs in cells]


ROWS = _rows()
