"""The sum of squares of correlated deviates, as the one normal deviate with the same tail."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from effmod.data._types import Floats
from effmod.inference.normal._overlapping import Singles

#: From sums of squares to two-sided normal deviates.
Equivalent: TypeAlias = Callable[[Floats], Floats]
# The values of log(1 - 2sλ₁) at which the saddlepoint s is tabulated. None is 0, where r* is 0 / 0.
_SADDLES = np.sinh(np.linspace(3.0, -3.7, 240) + 1e-3)
# A few sets that carry everything leave the flips almost no variance. It is not believed.
_MOST_STRETCH = 2.0


def equivalent_deviate(totals: Singles, *, flipped: bool = True) -> Equivalent:
    """The law of Q, the sum of squares of the columns' sums, for independent rows of `totals`.

    With normal sums, Q is Σλχ² for the eigenvalues λ of C = T'T, whose tail the saddlepoint gives.
    Its variance, 2 tr C², counts each row's own square, which no flip of signs can move. So where
    rows are `flipped`, Q is first stretched about its mean by what that overstates.

    References
    ----------
    Kuonen, "Saddlepoint approximations for distributions of quadratic forms in normal variables".
    Goeman, van de Geer and van Houwelingen, "Testing against a high dimensional alternative".
    """
    rows = totals.astype(float)
    spectrum = np.linalg.eigvalsh(rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T)
    if not spectrum[-1] > 0:
        return np.zeros_like
    spectrum = spectrum[spectrum > 1e-9 * spectrum[-1]]
    s = -np.expm1(_SADDLES) / (2 * spectrum[-1])
    rests = 1 - 2 * s[:, None] * spectrum
    q, curvature = (spectrum / rests).sum(axis=1), 2 * ((spectrum / rests) ** 2).sum(axis=1)
    w = np.sign(s) * np.sqrt(2 * s * q + np.log(rests).sum(axis=1))
    deviates = -ndtri_exp(log_ndtr(-w - np.log(s * np.sqrt(curvature) / w) / w) - math.log(2))
    spread, own = spectrum @ spectrum, ((rows**2).sum(axis=1) ** 2).sum() * flipped
    stretch = math.sqrt(spread / max(spread - own, spread / _MOST_STRETCH**2))
    return partial(_interpolated, np.sqrt(q), deviates, float(spectrum.sum()), stretch)


def _interpolated(
    roots: Floats, deviates: Floats, mean: float, stretch: float, q: Floats
) -> Floats:
    stretched = np.sqrt(np.maximum(mean + (q - mean) * stretch, 0.0))
    return np.interp(stretched, roots, deviates, left=0.0)
