"""The estimating equation set by set, from its definition."""

import numpy as np


def terms(effect, treated, controls):
    """a and b, weighted. Members are (outcome, event) couples."""
    size = len(treated) + len(controls)
    means = [np.mean([y for y, _ in arm]) for arm in (treated, controls)]
    if effect == "difference":
        return len(treated) * (means[0] - means[1]), len(treated)
    if effect == "ratio":
        return len(treated) * means[0], len(treated) * means[1]

    def first(one, other):
        if effect == "odds_ratio":
            return one[0] > other[0]
        return one[1] and (one[0] < other[0] or (one[0] == other[0] and not other[1]))

    a = sum(first(t, c) for t in treated for c in controls)
    return a / size, sum(first(c, t) for t in treated for c in controls) / size


def worst_case(residuals, sizes, gamma):
    """ΣD, and the larger of the two variances that do not depend on the measure."""
    up, down = (sizes - 1 + gamma) / (sizes * gamma), (1 + (sizes - 1) * gamma) / sizes
    d = np.where(residuals > 0, up, down) * residuals
    return d.sum(), max(d @ d, (up * down * residuals**2).sum())


def restricted_mean(times, events, horizon):
    area, alive, last = 0.0, 1.0, 0.0
    for time in np.unique(times[events & (times < horizon)]):
        area, last = area + alive * (time - last), time
        alive *= 1 - (events & (times == time)).sum() / (times >= time).sum()
    return area + alive * (horizon - last)


def study(rng, n_sets, effect, largest=4):
    """A row per person, in sets of mixed sizes; a third have one control and several treated."""
    sizes = rng.integers(2, largest + 1, n_sets)
    labels = np.repeat(np.arange(n_sets), sizes)
    lone = np.diff(labels, prepend=-1) > 0
    z = 1 * (lone != (rng.random(n_sets) < 1 / 3)[labels])
    y = rng.integers(2, size=len(z)) if effect == "odds_ratio" else rng.poisson(2 + z)
    people = {"treatment": z, "matched_set": labels}
    if effect in ("hazard_ratio", "restricted_mean"):
        people["event"] = rng.random(len(z)) < 0.7
    return y.astype(float), people


def permutation_variance(outcomes, n_treated, gamma):
    """That of the weighted residual over who is the lone member, times the two bias weights."""
    n = len(outcomes)
    residuals = [n_treated * (outcomes[j] - np.delete(outcomes, j).mean()) for j in range(n)]
    return np.var(residuals) * (n - 1 + gamma) * (1 + (n - 1) * gamma) / (n * n * gamma)
