"""Families of subgroups, and slow, plain ways to find the distribution of their maximum."""

import itertools

import numpy as np
from scipy import special

# The tree in Lee, Small and Dominici: its seven leaves and five internal nodes.
PAPER_NODES = ["1", "2", "3", "4", "5", "6", "7", "12", "123", "45", "456", "4567"]
PAPER_TREE = np.array([[leaf in node for leaf in "1234567"] for node in PAPER_NODES])

_Z, _STEP = np.linspace(-40, 40, 16001, retstep=True)
_WEIGHTS = np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi) * _STEP


def random_tree(n_leaves, rng):
    """Every node of a binary tree but the root."""
    cells, rows, waiting = np.arange(n_leaves), [], [(0, n_leaves)]
    while waiting:
        start, stop = waiting.pop()
        rows.append((start <= cells) & (cells < stop))
        if stop - start > 1:
            middle = rng.integers(start + 1, stop)
            waiting += [(start, middle), (middle, stop)]
    return np.array(rows[1:])


def random_factors(n_factors, n_cells, rng):
    """Everyone, and both levels of each of several binary factors; the rank is n_factors + 1."""
    levels = rng.random((n_factors, n_cells)) < rng.uniform(0.2, 0.8, (n_factors, 1))
    return np.vstack([np.ones(n_cells, dtype=bool), levels, ~levels])


def equicorrelated(n_subgroups, correlation):
    """Subgroups that each have one cell of their own and one in common, and the variances."""
    rows = np.column_stack([np.eye(n_subgroups), np.ones(n_subgroups)]) > 0
    return rows, np.append(np.full(n_subgroups, 1 - correlation), correlation)


def equicorrelated_tail(n_subgroups, correlation, c):
    below = special.log_ndtr((c - np.sqrt(correlation) * _Z) / np.sqrt(1 - correlation))
    return -np.expm1(n_subgroups * below) @ _WEIGHTS


def half_range_tail(n, c):
    """P(half the range of n standard normals > c), by conditioning on the largest."""
    below = special.log_ndtr(_Z)
    far_below = np.minimum(np.exp(special.log_ndtr(_Z - 2 * c) - below), 1 - 1e-16)
    return n * (np.exp((n - 1) * below) * -np.expm1((n - 1) * np.log1p(-far_below))) @ _WEIGHTS


def deviate_forms(comparisons, variances):
    forms = comparisons * np.sqrt(variances)
    return forms / np.linalg.norm(forms, axis=1, keepdims=True)


def contrast_forms(comparisons, variances, slopes):
    deviates = deviate_forms(comparisons, variances)
    w = np.sqrt(comparisons @ variances) / (comparisons @ slopes)
    pairs = itertools.permutations(range(len(w)), 2)
    return np.array([(w[j] * deviates[j] - w[k] * deviates[k]) / (w[j] + w[k]) for j, k in pairs])


def sampled_tail(forms, c, n_draws, rng):
    """P(max(forms @ Z) > c) and its standard error.

    Draw Z given that one form exceeds c, and weigh it by one over the number that do.
    """
    left, spread, _ = np.linalg.svd(forms, full_matrices=False)
    forms = (left * spread)[:, spread > 1e-9 * spread[0]]
    scales = np.linalg.norm(forms, axis=1)
    singles = special.ndtr(-c / scales)
    shares = []
    for _ in range(n_draws // 2000):
        chosen = rng.choice(len(forms), 2000, p=singles / singles.sum())
        axes = forms[chosen] / scales[chosen, None]
        z = rng.normal(size=axes.shape)
        beyond = -special.ndtri(singles[chosen] * (1 - rng.random(2000)))
        z += (beyond - (z * axes).sum(axis=1))[:, None] * axes
        shares.append(1 / np.maximum((z @ forms.T > c).sum(axis=1), 1))
    shares = np.concatenate(shares)
    return singles.sum() * shares.mean(), singles.sum() * shares.std() / np.sqrt(len(shares))
