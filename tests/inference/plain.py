"""Slow versions of the statistics, written from their definitions."""

from itertools import combinations_with_replacement, pairwise, product

import numpy as np
from scipy.stats import norm, rankdata

TREE = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]])


def cells_of(X):
    patterns, cells = np.unique(X, axis=0, return_inverse=True)
    return cells.ravel(), patterns.T


def signed_ranks(shifted):
    """For whole numbers, so that ties are beyond doubt."""
    return np.sign(shifted) * rankdata(np.abs(shifted), axis=0)


def pair_deviates(scores, X, gamma):
    """D+ and D- for pairs that score +q with probability between 1/(1+Γ) and Γ/(1+Γ)."""
    p = gamma / (1 + gamma)
    total, size = X.T @ np.maximum(scores, 0), X.T @ np.abs(scores)
    deviation = np.sqrt(p * (1 - p) * (X.T @ scores**2))
    with np.errstate(all="ignore"):
        return (total - p * size) / deviation, (total - (1 - p) * size) / deviation


def wilcoxon_deviates(d, X, taus, gamma):
    """D+ and D-, with a row per subgroup and a column per τ."""
    cells, _ = cells_of(X)
    scores = np.empty((len(d), len(taus)))
    for cell in set(cells):
        scores[cells == cell] = signed_ranks(np.subtract.outer(d[cells == cell], taus))
    return pair_deviates(scores, X, gamma)


def largest(deviates, alternative):
    """Subgroups with no variance come as NaN, and count as 0."""
    upper, lower = np.nan_to_num(deviates)
    sides = {"greater": upper, "less": -lower}
    return sides.get(alternative, np.maximum(upper, -lower).clip(min=0)).max(axis=0)


def every_tau(d, low=-np.inf, high=np.inf):
    """All Walsh averages and the points between them; `d` holds multiples of 4."""
    walsh = sorted({(a + b) // 2 for a, b in combinations_with_replacement(set(d), 2)})
    taus = [walsh[0] - 1, *walsh, *((a + b) // 2 for a, b in pairwise(walsh)), walsh[-1] + 1]
    return sorted(tau for tau in taus if low <= tau <= high)


def wilcoxon_accepts(d, taus, gamma, level):
    deviates = wilcoxon_deviates(d, np.ones((len(d), 1)), taus, gamma)
    return largest(deviates, "two-sided") <= norm.isf(level / 2)


def worst_case(scores, gamma):
    """The largest mean over every 0/1 confounder, and the largest variance at it."""
    scores = np.asarray(scores, dtype=float)
    results = []
    for weights in product([1.0, gamma], repeat=len(scores)):
        mean = np.average(scores, weights=weights)
        results.append((mean, np.average((scores - mean) ** 2, weights=weights)))
    top = max(mean for mean, _ in results)
    return top, max(variance for mean, variance in results if mean > top - 1e-10)


def psi(w, inner, trim):
    if inner == trim:
        return np.sign(w) * (abs(w) > inner + 1e-9)
    rise = max(abs(w) - inner, 0)
    return np.sign(w) * (rise if trim == np.inf else min(rise / (trim - inner), 1))


def m_scores(sets, X, inner=0.0, trim=3.0, quantile=0.5, scale="closed"):
    """`sets` holds an array of outcomes per set."""
    cells, _ = cells_of(X)
    result = []
    for own, y in enumerate(sets):
        if scale in ("interaction", "group"):
            peers = cells == cells[own]
        else:
            peers = X.any(axis=1) | (scale == "global")
        gaps = np.array(
            [
                abs(round(a - b, 9))
                for other in np.flatnonzero(peers)
                for j, a in enumerate(sets[other])
                for k, b in enumerate(sets[other])
                if j != k
            ]
        )
        h = (
            (np.quantile(gaps, quantile) or np.quantile(gaps[gaps > 0], quantile))
            if gaps.any()
            else 1
        )
        q = np.array([sum(psi(round(a - b, 9) / h, inner, trim) for b in y) for a in y]) / len(y)
        result.append(q * h if scale == "group" else q)
    return result


def set_deviates(scores, treated, X, gamma):
    """D+ and D- for the sum of the treated members' scores."""
    deviates = []
    for sign in (1, -1):
        parts = []
        for q, z in zip(scores, treated, strict=True):
            # The treated total of a set with a lone control is a constant less that control.
            q, z = (sign * q, z) if z.sum() == 1 else (-sign * q, ~z)
            mean, variance = worst_case(q, gamma)
            parts.append((q[z][0] - mean, variance if variance > 1e-20 else 0.0))
        excess, variance = np.array(parts).T @ X
        deviates.append(sign * excess / np.sqrt(np.where(variance > 0, variance, np.nan)))
    return deviates


def binary_options(y, z, gamma):
    """For each filling-in of one set's unseen outcomes: its effect total and its four bounds."""
    n, options = len(y), set()
    for unseen in product([0, 1], repeat=n):
        r_t, r_c = np.where(z, y, unseen), np.where(z, unseen, y)
        total = int((r_t - r_c).sum())
        values = []
        for lone in np.eye(n, dtype=bool):
            treated = lone if z.sum() == 1 else ~lone
            values.append(n * (r_t[treated].mean() - r_c[~treated].mean()) - total)
        up, down = worst_case(values, gamma), worst_case(-np.array(values), gamma)
        options.add((total, up[0], down[0], up[1], down[1]))
    return options


def binary_enumeration(sets, gamma):
    """By total effect, every attainable (mean+, mean-, variance+, variance-) of a cell."""
    reached = {(0, 0.0, 0.0, 0.0, 0.0)}
    for y, z in sets:
        options = binary_options(np.asarray(y), np.asarray(z, dtype=bool), gamma)
        reached = {
            tuple(round(a + b, 10) for a, b in zip(old, new, strict=True))
            for old in reached
            for new in options
        }
    table = np.array(list(reached))
    return {int(total): table[table[:, 0] == total, 1:] for total in set(table[:, 0])}
