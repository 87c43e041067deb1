"""A mean's baseline in a covariate's long tail, past the fences at which the learners clip it.

Last year's cost is such a covariate. The few people in its tail carry much of a mean, and are often
the treated, so a baseline that is flat there leaves a bias that no variance shows.
"""

from collections.abc import Callable

import numpy as np

from effmod.baseline._features import Feature, outer_fences
from effmod.data._types import Floats, Ints

# The weight of one person at a distance of a half, so that those just past a fence set no slope.
_PENALTY = 0.1


def with_tails(
    features: list[Feature],
    link: str,
    rows: Ints,
    outcomes: Floats,
    fitted: Callable[[Ints], Floats],
    wanted: Ints,
    predicted: Floats,
) -> Floats:
    """The `wanted` rows' predictors, their means raised by a line in the distances past the fences.

    The line is fitted to the residuals of the training `rows` in a tail, whose predictors `fitted`
    gives by position. Their weights are 1 / (1 + distance)², as the spread grows with the mean.
    """
    tailed = [feature for feature in features if feature.has_tail]

    def distances(rows: Ints) -> Floats:
        return np.reshape([feature.beyond(rows) for feature in tailed], (len(tailed), len(rows))).T

    beyond = distances(rows)
    if not len(inside := np.flatnonzero(beyond.any(axis=1))):
        return predicted
    means = np.exp(fitted(inside)) if link == "log" else fitted(inside)
    residuals = outcomes[inside].clip(*outer_fences(np.sort(outcomes))) - means
    roots = 1 / (1 + np.abs(beyond[inside]).sum(axis=1))
    scaled = beyond[inside] * roots[:, None]
    gram = scaled.T @ scaled + _PENALTY * np.eye(len(tailed))
    added = distances(wanted) @ np.linalg.solve(gram, (residuals * roots) @ scaled)
    if link == "log":
        # A mean must stay positive, so it may at most be halved.
        added = np.log1p((added * np.exp(-predicted)).clip(min=-0.5))
    return predicted + added
