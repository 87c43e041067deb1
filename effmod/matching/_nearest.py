"""Nearest neighbours, the same on any number of threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from joblib import cpu_count
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import ThreadpoolController, threadpool_info

from effmod.data._types import Floats, Ints

# In more dimensions than this, comparing all pairs is faster than a tree.
_TREE_DIMENSIONS = 13
# The tree may return a point up to 1 + this times as far as the true neighbour. It seldom does,
# and then mostly among the furthest of the k, and the search takes less than half the time.
_SLACK = 0.5
# A multiple of scikit-learn's own blocks, and enough of them that it takes each the same way.
_BLOCK = 2_048
# Finding the pools is slow, and scikit-learn's is loaded by now.
_POOLS = ThreadpoolController()


def allowed_threads() -> int:
    """The tightest limit in force, from threadpoolctl or variables such as OMP_NUM_THREADS."""
    return min([cpu_count(), *(pool["num_threads"] or 1 for pool in threadpool_info())])


def nearest(queries: Floats, points: Floats, k: int, threads: int) -> Ints:
    """Positions of about the k nearest points to each query, nearest first."""
    k = min(k, len(points))
    if points.shape[1] > _TREE_DIMENSIONS:
        return _compare_all(queries, points, k, threads)
    workers = threads if len(queries) > 1_000 else 1
    # Sorting both sides into tree order keeps each search within the processor's cache.
    by_query, by_point = KDTree(queries).indices, KDTree(points, leafsize=32).indices
    tree = KDTree(points[by_point], leafsize=32)
    found = tree.query(queries[by_query], k, eps=_SLACK, workers=workers)[1].reshape(-1, k)
    return by_point[found][np.argsort(by_query)]


def _compare_all(queries: Floats, points: Floats, k: int, threads: int) -> Ints:
    search = NearestNeighbors(n_neighbors=k, algorithm="brute", n_jobs=1).fit(points)

    def look_up(block: Floats) -> Ints:
        # scikit-learn's own threads would settle ties by their number.
        with _POOLS.select(user_api="openmp").limit(limits=1):
            return search.kneighbors(block, return_distance=False)

    blocks = np.split(queries, range(_BLOCK, len(queries) - _BLOCK + 1, _BLOCK))
    with _POOLS.limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return np.vstack(list(pool.map(look_up, blocks)))
