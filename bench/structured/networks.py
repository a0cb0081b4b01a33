"""A flow on a grid, and a Markov chain on a graph."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench.structured.family import Family, worst


def incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> sp.csr_matrix:
    """A row for each node and a column for each edge: 1 where it leaves, −1 where it enters."""
    identity = sp.identity(nodes, format="csr")
    return (identity[tails] - identity[heads]).T.tocsr()


def grid_flow(side: int = 40) -> Family:
    """Least cost, with an arc each way between neighbours. theta is the costs."""
    generator, nodes = np.random.default_rng(0), side**2
    grid = np.arange(nodes).reshape(side, side)
    one, other = np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])
    tails, heads = np.append(one, other), np.append(other, one)
    prices, capacities = generator.uniform(1, 10, len(tails)), generator.uniform(1, 3, len(tails))
    # The supplies are those of some flow, so that they can be met.
    arcs = incidence(tails, heads, nodes)
    supplies = arcs @ (capacities * generator.random(len(tails)))

    def make(costs: Any) -> Any:
        def balance(flow: Any) -> Any:
            sent, received = (jax.ops.segment_sum(flow, ends, nodes) for ends in (tails, heads))
            return sent - received - supplies

        problem = cfp.Problem(cfp.Box(0, capacities), cfp.Equal(balance))
        return lambda flow: costs @ flow, problem, jnp.zeros(len(tails))

    def model(cp: Any) -> Any:
        flow = cp.Variable(len(tails), bounds=[0 * capacities, capacities])
        return cp.Problem(cp.Minimize(prices @ flow), [arcs @ flow == supplies]), flow

    violation = lambda flow: worst(-flow, flow - capacities, abs(arcs @ flow - supplies))
    return Family(prices, make, model, violation, "quadratic")


def mixing_chain(edges: int = 46) -> Family:
    """The symmetric chain that mixes fastest. theta is each node's largest chance of moving."""
    generator, nodes = np.random.default_rng(0), max(4, round(edges / 2.3))
    # A path keeps the graph connected.
    chords = generator.permutation(np.column_stack(np.triu_indices(nodes, 2)))
    path = np.column_stack([np.arange(nodes - 1), np.arange(1, nodes)])
    B = incidence(*np.vstack([path, chords])[:edges].T, nodes).toarray()
    centring = np.eye(nodes) - 1 / nodes

    def make(mobility: Any) -> Any:
        def second_modulus(chances: Any) -> Any:
            return jnp.linalg.norm(centring - (B * chances) @ B.T, 2)

        problem = cfp.Problem(cfp.Box(0, jnp.inf), cfp.Halfspaces(abs(B), mobility))
        return second_modulus, problem, jnp.zeros(edges)

    def model(cp: Any) -> Any:
        # Two cones of the graph's size cost less than the norm's one of twice that.
        chances, modulus = cp.Variable(edges, nonneg=True), cp.Variable()
        deviation, bound = centring - B @ cp.diag(chances) @ B.T, modulus * np.eye(nodes)
        limits = [abs(B) @ chances <= 1, deviation << bound, deviation >> -bound]
        return cp.Problem(cp.Minimize(modulus), limits), chances

    violation = lambda chances: worst(-chances, abs(B) @ chances - 1)
    return Family(np.ones(nodes), make, model, violation, "semidefinite")
