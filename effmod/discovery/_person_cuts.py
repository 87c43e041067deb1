"""The deviates of a covariate's cuts, from the scores of people."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from effmod.data._types import Bools, Floats, Ints
from effmod.inference._statistic import unskewed
from effmod.inference.normal._overlapping import Singles


def person_deviates(
    codes: Ints, lefts: Bools, terms: Sequence[Floats], treated: Bools, starts: Ints, units: Ints
) -> tuple[Floats, Floats, Singles]:
    """Each cut's deviate, the share of the slopes on its left, and its totals for the flips.

    `terms` are the people's slopes, their scores u, u² and, to allow for skew, u³. Their sets begin
    at `starts`, and `units` are the sets or bundles of sets that are flipped.

    For a cut g, let ḡ be the share of an arm's slopes that lies on the left. The statistic is
    Σ u (g - ḡ) / (ḡ (1 - ḡ)), with each person's own arm's ḡ. That is the treated's gap between the
    sides less the controls', so a baseline that errs alike in both arms cancels, balanced or not.
    Its variance is the sum of squares of its totals by set.
    """
    # Bins that no cut parts are one segment.
    _, first, segment = np.unique(lefts, axis=1, return_index=True, return_inverse=True)
    width, left = 2 * len(first), np.tile(lefts[:, first], 2)
    columns = segment.ravel().take(codes) + len(first) * treated
    slopes, sums, squares, *cubes = (
        np.bincount(columns, term, width).astype(float) for term in terms
    )

    def by_arm(values: Floats) -> Floats:
        """The sum over each column's arm."""
        return values.reshape(*values.shape[:-1], 2, -1).sum(axis=-1).repeat(len(first), axis=-1)

    shares = by_arm(left * slopes) / np.maximum(by_arm(slopes), 1e-300)
    usable: Any = ((shares > 1e-9) & (shares < 1 - 1e-9)).all(axis=1)
    shares[~usable] = 0.5
    weights = np.where(left, 1 / shares, -1 / (1 - shares)) * usable[:, None]
    own = _squares_by_set(columns, terms[1], starts, weights, squares)
    # A side whose people happen to vary little is held to its arm's pooled spread.
    pooled = (squares / (shares * (1 - shares))).sum(axis=1)
    variance = np.maximum(own + np.maximum(pooled - weights**2 @ squares, 0.0), 0.0)
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(own)), where=variance > 0)
    deviates = scale * (weights @ sums)
    skewness = scale**3 * (weights**3 @ cubes[0]) if cubes else 0.0
    n_units = int(units[-1]) + 1
    by_unit = np.bincount(units * width + columns, terms[1], n_units * width).reshape(n_units, -1)
    totals = by_unit @ weights.T
    lengths = np.sqrt((totals**2).sum(axis=0))
    totals *= np.sqrt(own.clip(min=0.0)) * scale / np.where(lengths > 0, lengths, 1.0)
    return (
        unskewed(deviates, skewness),
        left @ slopes / (slopes.sum() or 1.0),
        totals.astype(np.float32),
    )


def _squares_by_set(
    columns: Ints, scores: Floats, starts: Ints, weights: Floats, squares: Floats
) -> Floats:
    """For each row of `weights`, the sum over the sets of (Σ weight of a column · score)²."""
    width, ends = weights.shape[1], np.append(starts[1:], len(scores))
    if (ends - starts).max() <= 2:
        one = starts[ends - starts == 2]
        places, products = columns[one] * width + columns[one + 1], scores[one] * scores[one + 1]
        gram = 2 * np.bincount(places, products, width * width).reshape(width, -1) + np.diag(
            squares
        )
    else:
        by_set = sparse.csr_array((scores, columns, np.append(0, ends)), (len(starts), width))
        gram = (by_set.T @ by_set).toarray()
    return ((weights @ gram) * weights).sum(axis=1)
