"""Orders of elimination, found on the host."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

# As in AMD, a row is dense if it has more than this many times √N entries.
_DENSE_ROW = 10


def adjacency(rows: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_array:
    both = np.r_[rows, columns].astype(np.int32), np.r_[columns, rows].astype(np.int32)
    return sp.csr_array((np.ones(2 * len(rows)), both), shape=(size, size))


def dense_rows(graph: sp.csr_array) -> np.ndarray:
    return np.diff(graph.indptr) > _DENSE_ROW * graph.shape[0] ** 0.5


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """Liu's multiple minimum degree. Dense rows would make it quadratic, so they just go last."""
    degrees, is_dense = np.diff(graph.indptr), dense_rows(graph)
    dense, rest = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    dense = dense[np.argsort(degrees[dense], kind="stable")]
    graph = graph[rest][:, rest]
    if not graph.nnz:
        return np.r_[rest, dense]
    # SciPy shows SuperLU's ordering only with a factor, so ask for one that drops every entry.
    dominant = sp.csc_array(sp.triu(graph) + sp.diags_array(degrees[rest] + 1.0))
    place = spilu(
        dominant,
        drop_tol=np.inf,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    ).perm_c
    return np.r_[rest[inverse(place)], dense]


def narrow_band(graph: sp.csr_array) -> tuple[np.ndarray, int]:
    """A Cuthill-McKee order, and its bandwidth."""
    size, (rows, columns) = graph.shape[0], graph.nonzero()
    first = reverse_cuthill_mckee(graph, symmetric_mode=True)
    # SciPy may start in the middle of a chain, which doubles the band. So search again from where
    # it ended in each component, through a root that is joined to those rows.
    component = connected_components(graph, directed=False)[1]
    ends = first[np.unique(component[first], return_index=True)[1]]
    rooted = adjacency(np.r_[rows, ends], np.r_[columns, np.full_like(ends, size)], size + 1)
    second = breadth_first_order(rooted, size, return_predecessors=False)[1:]
    second = second[np.argsort(component[second], kind="stable")]

    def with_width(order: np.ndarray) -> tuple[np.ndarray, int]:
        place = inverse(order)
        return order, int((place[rows] - place[columns]).max(initial=0))

    return min(with_width(first[::-1]), with_width(second), key=lambda found: found[1])


def inverse(permutation: np.ndarray) -> np.ndarray:
    place = np.empty(len(permutation), int)
    place[permutation] = np.arange(len(permutation))
    return place
