"""The deviates of a covariate's cuts, from the scores of people."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from effmod.data._types import Bools, Floats, Ints
from effmod.inference._statistic import unskewed
from effmod.inference.normal._overlapping import Singles
from effmod.inference.normal._sign_flips import MOST_FLIPPED, N_BUNDLES


def cut_tester(
    u: Floats, slopes: Floats, owners: Ints, skewed: bool
) -> Callable[[Ints, Bools], tuple[Floats, Floats, Singles]]:
    """`_deviates` for the people at one node, with their scores u and their sets, in order."""
    # Powers of tiny or huge scores must stay finite.
    u = u / (np.abs(u).max() or 1.0)
    terms = [slopes, u, u * u, *([u * u * u] if skewed else [])]
    offsets = np.append(np.flatnonzero(new := np.diff(owners, prepend=-1) > 0), len(u))
    sizes, pairs = np.diff(offsets), None
    if sizes.max() <= 2:
        pairs = (one := offsets[:-1][sizes == 2]), u[one] * u[one + 1]
    units = new.cumsum() - 1
    if len(sizes) > MOST_FLIPPED:
        units = units * N_BUNDLES // len(sizes)
    return partial(_deviates, terms, partial(_squares_by_set, u, offsets, pairs), units)


def _deviates(
    terms: Sequence[Floats],
    squares_by_set: Callable[[Ints, Floats, Floats], Floats],
    units: Ints,
    codes: Ints,
    lefts: Bools,
) -> tuple[Floats, Floats, Singles]:
    """Each cut's deviate, the share of the slopes on its left, and its totals by flipped unit.

    `codes` are twice each person's bin, plus 1 if treated.

    For a cut g, let ḡ be the share of an arm's slopes that lies on the left. The statistic is
    Σ u (g - ḡ) / (ḡ (1 - ḡ)), with each person's own arm's ḡ. That is the treated's gap between the
    sides less the controls', so a baseline that errs alike in both arms cancels, balanced or not.
    Its variance is the sum of squares of its totals by set.
    """
    # Bins that no cut parts are one segment.
    patterns = np.packbits(lefts, axis=0).T.copy().view(f"V{-(-len(lefts) // 8)}").ravel()
    _, first, segment = np.unique(patterns, return_index=True, return_inverse=True)
    width, left = 2 * len(first), np.tile(lefts[:, first], 2)
    columns = np.column_stack([segment, segment + len(first)]).take(codes)
    n_units = int(units[-1]) + 1
    by_unit = np.bincount(units * width + columns, terms[1], n_units * width).reshape(n_units, -1)
    slopes, squares, *cubes = (
        np.bincount(columns, term, width).astype(float) for term in (terms[0], *terms[2:])
    )

    def by_arm(values: Floats) -> Floats:
        """The sum over each column's arm."""
        return values.reshape(*values.shape[:-1], 2, -1).sum(axis=-1).repeat(len(first), axis=-1)

    shares = by_arm(left * slopes) / np.maximum(by_arm(slopes), 1e-300)
    usable: Any = ((shares > 1e-9) & (shares < 1 - 1e-9)).all(axis=1)
    shares[~usable] = 0.5
    weights = np.where(left, 1 / shares, -1 / (1 - shares)) * usable[:, None]
    own = squares_by_set(columns, weights, squares)
    # A side whose people happen to vary little is held to its arm's pooled spread.
    pooled = (squares / (shares * (1 - shares))).sum(axis=1)
    variance = np.maximum(own + np.maximum(pooled - weights**2 @ squares, 0.0), 0.0)
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(own)), where=variance > 0)
    deviates = scale * (weights @ by_unit.sum(axis=0))
    skewness = scale**3 * (weights**3 @ cubes[0]) if cubes else 0.0
    totals = by_unit @ weights.T
    lengths = np.sqrt((totals**2).sum(axis=0))
    totals *= np.sqrt(own.clip(min=0.0)) * scale / np.where(lengths > 0, lengths, 1.0)
    return (
        unskewed(deviates, skewness),
        left @ slopes / (slopes.sum() or 1.0),
        totals.astype(np.float32),
    )


def _squares_by_set(
    scores: Floats,
    offsets: Ints,
    pairs: tuple[Ints, Floats] | None,
    columns: Ints,
    weights: Floats,
    squares: Floats,
) -> Floats:
    """For each row of `weights`, the sum over the sets of (Σ weight of a column · score)².

    Where no set has over two people, `pairs` are the first of each two, and their scores' product.
    """
    width = weights.shape[1]
    if pairs is None:
        by_set = sparse.csr_array((scores, columns, offsets), (len(offsets) - 1, width))
        gram = (by_set.T @ by_set).toarray()
    else:
        one, products = pairs
        places = columns.take(one) * width + columns[1:].take(one)
        gram = 2 * np.bincount(places, products, width**2).reshape(width, -1) + np.diag(squares)
    return ((weights @ gram) * weights).sum(axis=1)
