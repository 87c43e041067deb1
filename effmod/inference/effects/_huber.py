"""Huber's scores and their slopes at the M-estimate of a common shift."""

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats
from effmod.inference.effects._m_statistic import scale_of
from effmod.inference.effects._measure import Linearised

# In median absolute deviations; about 2 standard deviations of a normal difference.
_TRIM = 3.0


def huber_scores(sets: MatchedSets) -> Linearised:
    """Each set's mean of ψ over its treated-control couples, and the mean of its derivative."""
    leads = sets.couples()
    tau = _median(leads)
    distances = np.abs(leads - tau)
    distances[distances <= 1e-12 * abs(tau)] = 0.0
    if not distances.any():
        return Linearised(tau, np.zeros(sets.n_sets), np.ones(sets.n_sets))
    trim, counts = _TRIM * scale_of(distances, 0.5), sets.sizes - 1
    weights = np.ones(len(leads)) if sets.all_pairs else np.repeat(1 / counts, counts)
    # Newton's method on a piecewise linear function that falls: it ends in a few steps.
    for _ in range(50):
        scores = np.clip(leads - tau, -trim, trim)
        inside = np.abs(scores) < trim
        step = float(weights @ scores) / max(float(weights @ inside), sets.n_sets / 2)
        if abs(step) < 1e-9 * trim:
            break
        tau += step
    if sets.all_pairs:
        return Linearised(tau, scores, inside.astype(float))
    starts = np.cumsum(counts) - counts
    return Linearised(tau, *(np.add.reduceat(weights * x, starts) for x in (scores, inside)))


def _median(values: Floats) -> float:
    """NumPy's, which selects both middle values, takes several times as long."""
    ordered, middle = np.partition(values, len(values) // 2), len(values) // 2
    return float(
        ordered[middle] if len(values) % 2 else (ordered[middle] + ordered[:middle].max()) / 2
    )
