"""What a sparse factorisation would cost, found without doing it."""

import numpy as np
from scipy import sparse

from commonpoint.arrays import Matrix

SMALL = 1000  # nodes, which factor in a moment however they fill


def factor_cost(K: Matrix, symmetric: bool) -> float:
    """About how many operations an LDLᵀ factorisation of K takes. K's diagonal is stored.

    This is minimum-degree elimination on K's graph, with all the local minima of the degree
    eliminated at once, until what remains is small or crowded.
    """
    graph, spent, room = K, 0.0, 20 * K.nnz + 2e6
    while True:
        size, degrees = graph.shape[0], np.diff(graph.indptr).astype(float)
        chains = graph.nnz <= 5 * size and degrees.max(initial=0) <= 8 and size <= K.shape[0] / 2
        if size <= SMALL or chains or size**3 / 3 <= spent:
            return spent + min(size**3 / 3, 10 * graph.nnz**2 / max(size, 1))
        if graph is K:
            graph = sparse.csr_array((np.ones(K.nnz, dtype=bool), K.indices, K.indptr), K.shape)
            graph = graph if symmetric else graph + graph.T
            degrees = np.diff(graph.indptr).astype(float)
        keys = np.ceil(np.log2(degrees)) + np.arange(size) * 0.6180339887 % 1
        chosen = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        chosen &= degrees <= 4 * np.median(degrees)
        work = float(degrees[chosen] @ degrees[chosen])
        if graph.nnz > min(0.2 * size**2, room) or work > 5 * room:
            return spent + size**3 / 3
        rest = graph[~chosen]
        across = rest[:, chosen]
        graph, spent = rest[:, ~chosen] + across @ across.T, spent + work
