"""Restate Γ as the strength of an unmeasured covariate."""

from typing import Any

import numpy as np

from effmod.data._errors import InputError
from effmod.data._types import Floats


def amplify(gamma: float, lambdas: Any) -> Floats:
    """The pairs (Λ, Δ) that amount to a hidden bias of Γ.

    An unmeasured covariate that multiplies the odds of treatment by Λ, and the odds of a
    positive pair difference by Δ, is a bias of Γ = (ΛΔ + 1)/(Λ + Δ) (Rosenbaum and Silber,
    "Amplification of sensitivity analysis in observational studies").

    Parameters
    ----------
    gamma : float
        Γ, above 1.
    lambdas : float or array-like
        Values of Λ, each above Γ.

    Returns
    -------
    ndarray
        The Δ for each Λ.

    Examples
    --------
    >>> amplify(1.25, [2, 3]).round(2).tolist()
    [2.0, 1.57]
    """
    if np.ndim(gamma) != 0 or isinstance(gamma, str) or not 1 < gamma < np.inf:
        raise InputError(f"gamma must be one number above 1; got {gamma!r}.")
    values = np.atleast_1d(np.asarray(lambdas, dtype=float))
    if not (values > gamma).all():
        raise InputError(f"Every lambda must be above gamma, {gamma}; got {lambdas!r}.")
    return (gamma - 1 / values) / (1 - gamma / values)
