"""Made-up studies for the discovery tests."""

import numpy as np
import pandas as pd


def pairs(n=600, seed=0):
    """A row per pair; the effect is larger in the north and west, and for the old."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "male": rng.integers(2, size=n),
            "region": rng.choice(["north", "south", "east", "west"], n),
        }
    )
    effect = 2.0 * X["region"].isin(["north", "west"]) + 1.0 * (X["age"] > 50)
    return X, rng.normal(effect)


def people(X, differences, seed=0):
    """The same pairs with a row per person, shuffled: X, y and the other arguments of fit."""
    n = len(X)
    order = np.random.default_rng(seed).permutation(2 * n)
    sets, treated = np.repeat(np.arange(n), 2)[order], np.tile([1, 0], n)[order]
    design = {"treatment": treated, "matched_set": sets}
    return X.iloc[sets].reset_index(drop=True), differences[sets] * treated, design


def same_partition(first, second):
    both = set(zip(first.tolist(), second.tolist(), strict=True))
    return len(both) == len(set(first.tolist())) == len(set(second.tolist()))
