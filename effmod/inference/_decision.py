"""A test's settings, its decision at one Γ, and the Γ at which that decision turns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np

from effmod.data._errors import InputError, check_choice
from effmod.data._types import Floats
from effmod.inference._statistic import SIDES
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.inference.normal._max_normal import MaxNormal

# Searches for a sensitivity value stop here, far beyond any bias that a study could have.
MAX_GAMMA = 1e6
# Sensitivity values are found to four decimals.
_TICKS = 10_000


@dataclass(frozen=True)
class Settings:
    """The arguments of `SubmaxTest` that say what is tested, checked."""

    null: str
    alternative: str
    gamma: float
    alpha: float
    ci_alpha: float
    calibration: str

    def __post_init__(self) -> None:
        check_choice("null", self.null, ("constant_effect", "no_effect"))
        check_choice("alternative", self.alternative, tuple(SIDES))
        check_choice("calibration", self.calibration, ("bound", "profile"))
        checked_gamma(self.gamma)
        if not (isinstance(self.alpha, Real) and 0 < self.alpha < 1):
            raise InputError(f"alpha must lie between 0 and 1; got {self.alpha!r}.")
        limit = self.alpha if self.constant_effect else 1
        if not (isinstance(self.ci_alpha, Real) and 0 <= self.ci_alpha < limit):
            raise InputError(
                f"ci_alpha is a part of alpha, so it must be at least 0 and below {self.alpha}; "
                f"got {self.ci_alpha!r}."
            )

    @property
    def constant_effect(self) -> bool:
        return self.null == "constant_effect"

    @property
    def sides(self) -> tuple[int, ...]:
        return SIDES[self.alternative]


def checked_gamma(gamma: Any) -> float:
    if not (isinstance(gamma, Real) and 1 <= float(gamma) <= MAX_GAMMA):
        raise InputError(
            f"gamma (Γ) must be a number from 1 (no bias) to {MAX_GAMMA:,.0f}; got {gamma!r}."
        )
    return float(gamma)


def as_list(values: Any) -> list[Any]:
    """One value or any iterable of them, as a list."""
    if isinstance(values, np.ndarray):
        return values.ravel().tolist()
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def checked_gammas(gammas: Any) -> list[float]:
    return [checked_gamma(gamma) for gamma in as_list(gammas)]


@dataclass(frozen=True)
class CriticalTest:
    """A largest deviate against its critical value κ, at one Γ.

    With S the null distribution's upper tail, p = tails · S(deviate) + spent, and κ solves
    tails · S(κ) = alpha - spent. The part of alpha that is spent bought an interval for τ.

    References
    ----------
    Berger and Boos, "P values maximized over a confidence set for the nuisance parameter".
    """

    statistic: float
    #: The common effect at which the statistic is taken.
    tau: float
    alpha: float
    #: The deviates that could decide, each with its null distribution.
    deviates: Sequence[tuple[float, MaxNormal | MaxOfCuts]]
    #: Whether all of them must be significant (values of τ), or any one (the two sides).
    needs_all: bool = True
    spent: float = 0.0
    #: 2 where each side is tested at half the level.
    tails: int = 1
    #: Whether the statistic is 0 for want of variance, which is no evidence at all.
    blank: bool = False
    #: The p-value of a second test that must also reject: that after a new match.
    recheck: float = 0.0

    @property
    def weakest(self) -> float:
        """The least value that must be significant; below the statistic if ties leave a gap."""
        return min(value for value, _ in self.deviates) if self.needs_all else self.statistic

    @cached_property
    def critical_value(self) -> float:
        """κ, moved by the gap if the deciding deviate is not the statistic itself."""
        level = (self.alpha - self.spent) / self.tails
        needed = [null.isf(level) + (self.statistic - value) for value, null in self.deviates]
        return float(max(needed) if self.needs_all else min(needed))

    @cached_property
    def pvalue(self) -> float:
        if self.blank:
            return 1.0
        tails = [null.sf(value) for value, null in self.deviates]
        tail = max(tails) if self.needs_all else min(tails)
        return float(min(1.0, max(self.tails * tail + self.spent, self.recheck)))

    @property
    def margin(self) -> float:
        """How far the statistic is above the critical value."""
        if self.blank or self.recheck > self.alpha:
            return -1.0
        return self.statistic - self.critical_value

    @property
    def reject(self) -> bool:
        return self.margin >= 0


def sensitivity_value(margin: Callable[[float], float], n_sets: int) -> float:
    """The largest Γ, to four decimals, with a margin of at least 0; NaN if Γ = 1 has none."""

    @cache
    def at(ticks: int) -> float:
        return min(max(margin(ticks / _TICKS), -1e3), 1e3)

    if at(_TICKS) < 0:
        return np.nan
    # A deviate falls by about √n/2 per unit of log Γ.
    guess = min(2.5 * at(_TICKS) / n_sets**0.5, 3.0) + 1e-3
    low, high = _TICKS, math.ceil(_TICKS * math.exp(guess))
    while at(high) >= 0:
        if high >= MAX_GAMMA * _TICKS:
            return np.inf
        low, high = high, min(high * high // _TICKS, int(MAX_GAMMA) * _TICKS)
    # Secants in log Γ through the last two points, and bisection where they stall.
    last, widths = [low, high], [math.inf] * 3
    while high - low > 1:
        (x, y), (x_new, y_new) = ((math.log(ticks), at(ticks)) for ticks in last)
        guess = x_new - y_new * (x_new - x) / (y_new - y) if y != y_new else math.inf
        if not math.log(low) <= guess <= math.log(high) or high - low > widths[-3] / 2:
            guess = math.log(low * high) / 2
        widths.append(high - low)
        last = [last[1], min(max(round(math.exp(guess)), low + 1), high - 1)]
        low, high = (last[1], high) if at(last[1]) >= 0 else (low, last[1])
    return low / _TICKS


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
