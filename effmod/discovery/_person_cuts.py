"""The deviates of a covariate's cuts and trend, from the scores of people."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from effmod.data._design import renumbered
from effmod.data._types import Bools, Floats, Ints
from effmod.inference._clusters import leverages
from effmod.inference._statistic import unskewed
from effmod.inference.normal._overlapping import Singles
from effmod.inference.normal._sign_flips import MOST_FLIPPED, N_BUNDLES

#: From each person's bin times the number of arms, plus 1 if treated, and each candidate's value in
#: each bin, to its signed deviate, its mean, and its totals by the unit that is flipped. A cut is 1
#: on its left, so its mean is the share of the slopes there. A trend is centred near 0.
#: Last come its deviate for a sum of squares, and the factor that puts its totals on that scale.
CutTester: TypeAlias = Callable[[Ints, Floats], tuple[Floats, Floats, Singles, Floats]]
# Each arm on each side needs this many clusters, or the side's own interval is all but endless.
_FEWEST_CLUSTERS = 3


def cut_tester(
    u: Floats, slopes: Floats, treated: Bools, owners: Ints, clusters: Ints | None, skewed: bool
) -> tuple[CutTester, bool]:
    """The test of cuts among the people at one node, and whether it flips bundles of units.

    For a candidate g, let ḡ and v be its mean and variance in an arm, weighted by the slopes. The
    statistic is Σ u (g - ḡ) / v, with each person's own arm's. That is the treated's regression on
    g less the controls', so a baseline that errs alike in both arms cancels, balanced or not.
    Its variance is the sum of squares of its totals by set, or by cluster if that is larger.
    Where no one is `treated`, the scores are those of whole sets, and there is one arm.
    """
    # Powers of tiny or huge scores must stay finite.
    u, n_arms = u / (np.abs(u).max() or 1.0), 1 + bool(treated.any())
    by_arm = partial(_by_arm, n_arms)
    terms = [slopes, u * u, *([u * u * u] if skewed else [])]
    offsets = np.append(np.flatnonzero(new := np.diff(owners, prepend=-1) > 0), len(u))
    sizes, pairs = np.diff(offsets), None
    if sizes.max() <= 2:
        pairs = (one := offsets[:-1][sizes == 2]), u[one] * u[one + 1]
    by_set = partial(_squares_by_set, u, offsets, pairs)
    units = new.cumsum() - 1 if clusters is None else renumbered(clusters)[0]
    n_units = int(units.max()) + 1
    if bundled := n_units > MOST_FLIPPED:
        # Bundles of clusters are independent too, and this many give their variance to 4%.
        count = N_BUNDLES if clusters is None else MOST_FLIPPED
        units, n_units = units * count // n_units, count
    if clusters is not None:
        # The common effect and the intercept were fitted, which shrinks a cluster's residuals.
        rest = 1 - leverages(units, n_units, treated, slopes)[1]
        stretches = 1 / np.sqrt(rest.clip(min=0.01)).T

    def tested(codes: Ints, candidates: Floats) -> tuple[Floats, Floats, Singles, Floats]:
        columns, g = _segments(codes, candidates, n_arms)
        width = g.shape[1]
        by_unit = np.bincount(units * width + columns, u, n_units * width).reshape(n_units, -1)
        sums, squares, *cubes = (np.bincount(columns, term, width).astype(float) for term in terms)
        shares = sums / np.maximum(by_arm(sums), 1e-300)
        centred = g - by_arm(g * shares)
        spreads = by_arm(centred * centred * shares)
        usable: Any = (spreads > 1e-9).all(axis=1)
        if clusters is not None and not bundled:
            usable &= _fewest_clusters(by_unit != 0, g > 0, n_arms) >= _FEWEST_CLUSTERS
        spreads[~usable] = 1.0
        weights = centred / spreads * usable[:, None]
        own, excess = by_set(columns, weights, squares), weights @ by_unit.sum(axis=0)
        # A side whose people happen to vary little is held to its arm's pooled spread.
        pooled = (squares / spreads).sum(axis=1)
        variance = np.maximum(own + np.maximum(pooled - weights**2 @ squares, 0.0), 0.0)
        # Divided by its own spread, a group with none of the rare events has too large a square,
        # and that adds up over many groups. So squares have a scale that no outcome sets.
        by_slopes, by_rows = (_spread(g, one) for one in (sums, np.bincount(columns, None, width)))
        factors = np.sqrt(variance * by_slopes / np.maximum(pooled * by_rows, 1e-300))
        third = weights**3 @ cubes[0] if cubes else 0.0
        if clusters is None:
            totals = by_unit @ weights.T
        else:
            by_unit.reshape(n_units, n_arms, -1)[:] *= stretches[:, :, None]
            own = np.einsum("ij,ij->j", totals := by_unit @ weights.T, totals)
            variance = np.maximum(variance, own)
            if bundled:
                totals = totals.reshape(N_BUNDLES, -1, len(g)).sum(axis=1)
            else:
                third = (totals**3).sum(axis=0)
        scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(own)), where=variance > 0)
        lengths = np.sqrt((totals**2).sum(axis=0))
        totals *= np.sqrt(own.clip(min=0.0)) * scale / np.where(lengths > 0, lengths, 1.0)
        deviates = np.sign(excess) * unskewed(scale * excess, scale**3 * third)
        plain = np.array([scale * excess * factors, factors])
        return deviates, g @ sums / (sums.sum() or 1.0), totals.astype(np.float32), plain

    return tested, bundled


def _segments(codes: Ints, candidates: Floats, n_arms: int) -> tuple[Ints, Floats]:
    """Bins that no candidate tells apart are one segment, which has a column for each arm.

    It returns each person's column, and the candidates' values in the columns.
    """
    patterns = np.ascontiguousarray(candidates.T, np.float32).view(f"V{4 * len(candidates)}")
    _, first, segment = np.unique(patterns.ravel(), return_index=True, return_inverse=True)
    columns = segment.reshape(-1, 1) + len(first) * np.arange(n_arms)
    return columns.take(codes), np.tile(1.0 * candidates[:, first], n_arms)


def _spread(g: Floats, weights: Floats | Ints) -> Floats:
    """The weighted variance of each row."""
    shares = weights / (weights.sum() or 1.0)
    return ((g - (g @ shares)[:, None]) ** 2 @ shares).clip(min=0.0)


def _by_arm(n_arms: int, values: Floats) -> Floats:
    """The sum over each column's arm."""
    arms = values.reshape(*values.shape[:-1], n_arms, -1)
    return arms.sum(axis=-1).repeat(arms.shape[-1], axis=-1)


def _fewest_clusters(present: Bools, left: Bools, n_arms: int) -> Ints:
    """For each cut, the fewest clusters that either arm has on either side."""
    left = left[:, : left.shape[1] // n_arms]
    sides = 1.0 * np.vstack([left, ~left]).T
    counts = [np.count_nonzero(arm @ sides, axis=0) for arm in np.hsplit(1.0 * present, n_arms)]
    return np.reshape(counts, (2 * n_arms, -1)).min(axis=0)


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
