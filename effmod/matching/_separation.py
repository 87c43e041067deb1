"""Find the covariates that by themselves tell the treated from the controls."""

import numpy as np

from effmod.data._types import Bools
from effmod.matching._coded import Coded

# The groups are all but separated if their distributions have at most this share in common.
_OVERLAP = 0.1


def separates(covariate: Coded, treated: Bools) -> bool:
    """Whether its levels, or one cut in its numbers, part the groups. Missing is a level."""
    values, position = np.unique(covariate.values, return_inverse=True)
    first, second = (
        np.bincount(position[group], minlength=len(values)) / group.sum()
        for group in (treated, ~treated)
    )
    gaps = first - second
    if covariate.levels is None:
        missing = np.isnan(values)
        below, gap = np.append(0, np.cumsum(gaps[~missing])), gaps[missing].sum()
        apart = (np.abs(below) + np.abs(below[-1] - below)).max() + abs(gap)
    else:
        apart = np.abs(gaps).sum()
    return bool(1 - apart / 2 <= _OVERLAP)
