"""The settings of M-scores."""

from numbers import Real

import numpy as np
from sklearn.base import BaseEstimator

from effmod.data._errors import InputError
from effmod.inference.effects._m_statistic import Psi
from effmod.inference.effects._shift import MEAN

_SCALES = ("closed", "global", "interaction", "group")


class MScores(BaseEstimator):
    """Huber-Maritz M-scores, to pass as ``SubmaxTest(scores=...)``.

    Differences within a set are divided by a scale and passed through an odd function ψ, which
    is 0 up to `inner`, rises in a straight line, and is 1 from `trim` on.

    Parameters
    ----------
    inner : float, default=0.0
        Scaled differences up to this size score 0.
    trim : float, default=3.0
        Scaled differences beyond this size count no more than it does. With ``inner=0``,
        ``trim=numpy.inf`` gives the mean.
    quantile : float, default=0.5
        The scale is this quantile of the absolute differences within sets (R's ``lambda``).
    scale : {"closed", "global", "interaction", "group"}, default="closed"
        Which sets share a scale: those in any tested subgroup; all; or each cell on its own.
        "group" then multiplies a cell's scores by its scale, as in Fan and Small's group
        M-statistic, so that a large effect in one cell is not trimmed away as outliers.

    Examples
    --------
    >>> MScores(inner=0.5, scale="group")
    MScores(inner=0.5, scale='group')
    """

    def __init__(
        self,
        *,
        inner: float = 0.0,
        trim: float = 3.0,
        quantile: float = 0.5,
        scale: str = "closed",
    ) -> None:
        self.inner = inner
        self.trim = trim
        self.quantile = quantile
        self.scale = scale


def checked_psi(scores: MScores) -> Psi:
    inner, trim, quantile = scores.inner, scores.trim, scores.quantile
    if not all(isinstance(number, Real) for number in (inner, trim, quantile)):
        raise InputError(f"inner, trim and quantile must be numbers; got {scores!r}.")
    if not (0 <= inner <= trim and inner < np.inf):
        raise InputError(f"M-scores need 0 ≤ inner ≤ trim; got inner={inner}, trim={trim}.")
    if not 0 < quantile < 1:
        raise InputError(f"The quantile (lambda) must lie between 0 and 1; got {quantile}.")
    if scores.scale not in _SCALES:
        raise InputError(f"scale must be one of {_SCALES}; got {scores.scale!r}.")
    psi = Psi(float(inner), float(trim), float(quantile), scores.scale)
    return MEAN if psi.is_mean else psi
