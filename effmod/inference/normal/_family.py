"""How subgroups lie relative to each other: apart, nested or overlapping."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from effmod.data._types import Bools, Floats, Ints
from effmod.inference.normal._overlapping import product

# A block of this many cells bounds the memory.
_CELLS_AT_ONCE = 4096


class Family:
    """Distinct subgroups, smallest first, and what follows from their cells alone."""

    def __init__(self, rows: Bools) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def blocks(self) -> list["Family"]:
        """The groups of subgroups that share no cell with the rest, and so are independent."""
        count, labels = connected_components(self._shared > 0, directed=False)
        if count == 1:
            return [self]
        return [Family(self.rows[labels == label]) for label in range(count)]

    @cached_property
    def children(self) -> list[list[int]] | None:
        """The largest subgroups inside each one; None unless the subgroups are nested."""
        sizes = self._shared.diagonal()
        if ((self._shared > 0) & (self._shared < np.minimum.outer(sizes, sizes))).any():
            return None
        children: list[list[int]] = [[] for _ in sizes]
        for node, shared in enumerate(self._shared):
            ancestors = node + 1 + np.flatnonzero(shared[node + 1 :])
            if len(ancestors):
                children[ancestors[0]].append(node)
        return children

    def own_variances(self, variances: Floats) -> Floats:
        """For nested subgroups, the variance of each one's cells that are in no child."""
        return np.asarray(np.bincount(self._owners, variances, len(self) + 1)[:-1], dtype=float)

    def totals(self, values: Floats) -> Floats:
        """The sum of the cells' values in each subgroup."""
        return np.einsum("kg,g->k", self.rows, values)

    def factor(self, variances: Floats) -> Floats:
        """A matrix F, a column for each dimension, with F F' the correlation of the subgroups.

        The pivots depend on the cells alone, so F is continuous in the variances.
        """
        correlation = _correlation(self._covariance(variances))
        factor = np.zeros((len(self), len(self._pivots)))
        for column, pivot in enumerate(self._pivots):
            _eliminate(correlation, factor, column, pivot)
        return factor / np.sqrt((factor**2).sum(axis=1, keepdims=True))

    @cached_property
    def _shared(self) -> Floats:
        return self._covariance(np.ones(self.rows.shape[1], dtype=np.float32))

    @cached_property
    def _owners(self) -> Ints:
        return np.where(self.rows.any(axis=0), self.rows.argmax(axis=0), len(self))

    @cached_property
    def _pivots(self) -> list[int]:
        """Subgroups that span the rest, each as far as can be from those before it."""
        return pivoted_factor(_correlation(self._shared))[1]

    def _covariance(self, variances: np.ndarray) -> Floats:
        covariance = np.zeros((len(self), len(self)))
        for start in range(0, len(variances), _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            rows = self.rows[:, cells].astype(variances.dtype)
            covariance += product(rows * variances[cells], rows.T)
        return covariance


def family_of(comparisons: Bools) -> Family:
    """The distinct subgroups that have a cell, in an order that ignores the order given."""
    return _family_of(np.packbits(comparisons, axis=1).tobytes(), *comparisons.shape)


@lru_cache(maxsize=16)
def _family_of(packed: bytes, n_rows: int, n_cells: int) -> Family:
    width = (n_cells + 7) // 8
    distinct = {packed[k * width : (k + 1) * width] for k in range(n_rows)} - {bytes(width)}
    ordered = sorted(distinct, key=lambda row: (int.from_bytes(row).bit_count(), row))
    bits = np.frombuffer(b"".join(ordered), dtype=np.uint8).reshape(len(ordered), width)
    return Family(np.unpackbits(bits, axis=1, count=n_cells).view(bool))


def pivoted_factor(correlation: Floats) -> tuple[Floats, list[int]]:
    """A Cholesky factor with a column for each dimension, and the pivots that gave them."""
    factor, unexplained = np.zeros_like(correlation), np.ones(len(correlation))
    pivots: list[int] = []
    while unexplained.max() > 1e-10:
        pivots.append(int(unexplained.round(12).argmax()))
        unexplained -= _eliminate(correlation, factor, len(pivots) - 1, pivots[-1]) ** 2
    return factor[:, : len(pivots)], pivots


def _correlation(covariance: Floats) -> Floats:
    spread = np.sqrt(covariance.diagonal())
    return covariance / spread / spread[:, None]


def _eliminate(correlation: Floats, factor: Floats, column: int, pivot: int) -> Floats:
    """Fill one column of a Cholesky factor. It stays 0 if the pivot adds only rounding error."""
    done = factor[:, :column]
    residual = correlation[pivot] - np.einsum("ij,j->i", done, done[pivot])
    if residual[pivot] > 1e-13:
        # Rounding error over a tiny pivot must not give a row more than the variance it has left.
        room = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", done, done), 0))
        factor[:, column] = np.minimum(
            np.maximum(residual / math.sqrt(residual[pivot]), -room), room
        )
    return factor[:, column]
